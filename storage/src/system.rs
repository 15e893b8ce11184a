//! The system calls that need `unsafe`.
#![allow(unsafe_code)]

use std::{fs, io};

use memmap2::{Mmap, MmapOptions};

/// A read-only map of a file, which sees later positioned writes.
///
/// It may reach past the end of the file, to leave room for growth. Its user must not read there,
/// which would kill the process, nor write bytes that it has borrowed.
pub struct Map(Mmap);

impl Map {
    pub(crate) fn new(file: &fs::File, len: usize) -> io::Result<Self> {
        // SAFETY: The file's lock keeps other pbtree handles from writing it, and the tree neither
        // rewrites nor cuts off a page that a reader can reach. The part past the end of the file is
        // never touched: the pager checks a page number against the file's length before its first
        // read, and again after the file is cut. A program that ignores the lock can break all
        // this, as with any mapped file; the unmapped back end exists for that case.
        unsafe { MmapOptions::new().len(len).map(file) }.map(Self)
    }
}

impl AsRef<[u8]> for Map {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
