//! Maps positions onto the file.
//!
//! ```text
//!                        end             released
//!                         v                 v
//! | header | …cord 8 | 9  |  stale records  | 6 | 7 | re…|
//! 0       4096                                           4096 + capacity
//! ```

use std::io;
use std::ops::Range;
use std::sync::Arc;

use pbtree_storage::File;

use crate::Position;
use crate::format::{FileHeader, PAGE_BYTES};

/// The file grows by doubling, within these bounds.
const MIN_STEP_BYTES: u64 = 64 << 10;
const MAX_STEP_BYTES: u64 = 1 << 20;
/// Ahead of a stream, zeros go in aligned pieces of this size.
const STREAM_PIECE_BYTES: u64 = 32 << 10;
/// From this size on, writing a record's place twice costs more than syncing metadata with it.
const LARGE_RECORD_BYTES: u64 = 64 << 10;

/// What the file has gained, if anything.
#[derive(PartialEq)]
pub enum Allocated {
    Blocks,
    Holes,
}

pub struct Ring {
    pub file: Arc<dyn File>,
    pub header: FileHeader,
}

impl Ring {
    pub fn offset_of(&self, position: Position) -> u64 {
        PAGE_BYTES + position.0 % self.header.capacity_bytes
    }

    pub fn max_record_bytes(&self) -> u64 {
        self.header.capacity_bytes / 4
    }

    /// Cuts a buffer bound for `position` where the ring wraps. Gives each part's offset in the
    /// file and its range in the buffer, which is no longer than the ring.
    fn parts(&self, position: Position, len: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
        let offset = self.offset_of(position);
        let wrap = len.min((PAGE_BYTES + self.header.capacity_bytes - offset) as usize);
        let parts = [(offset, 0..wrap), (PAGE_BYTES, wrap..len)];
        parts.into_iter().filter(|(_, part)| !part.is_empty())
    }

    pub fn write(&self, bytes: &[u8], position: Position) -> io::Result<()> {
        self.parts(position, bytes.len())
            .try_for_each(|(offset, part)| self.file.write_at(&bytes[part], offset))
    }

    /// Reads zeros past the end of the file, whose length a crash may have lost.
    pub fn read(&self, buffer: &mut [u8], position: Position) -> io::Result<()> {
        let file_bytes = self.file.size()?;
        for (offset, part) in self.parts(position, buffer.len()) {
            let stored_bytes = file_bytes.saturating_sub(offset).min(part.len() as u64);
            let (stored, missing) = buffer[part].split_at_mut(stored_bytes as usize);
            self.file.read_at(stored, offset)?;
            missing.fill(0);
        }
        Ok(())
    }

    /// Grows the ring's part of the file, which is `allocated_bytes` long, to hold `record`.
    ///
    /// It writes zeros, because a file system gives a hole its blocks only at the first write, and
    /// the sync must then write metadata too. They go a page at a time: Linux caches a larger write
    /// as one unit, all of which each later append and sync would walk. A stream of records
    /// that are seldom synced gains more from fewer calls.
    #[inline]
    pub fn allocate(
        &self,
        allocated_bytes: &mut u64,
        record: Range<Position>,
        is_stream: bool,
    ) -> io::Result<Allocated> {
        static ZEROS: [u8; STREAM_PIECE_BYTES as usize] = [0; _];

        let needed_bytes = record.end.0.min(self.header.capacity_bytes);
        if needed_bytes <= *allocated_bytes {
            return Ok(Allocated::Blocks);
        }
        let step_bytes = (*allocated_bytes).clamp(MIN_STEP_BYTES, MAX_STEP_BYTES);
        let target_bytes = (*allocated_bytes + step_bytes)
            .max(needed_bytes.next_multiple_of(MIN_STEP_BYTES))
            .min(self.header.capacity_bytes);
        if record.end.0 - record.start.0 >= LARGE_RECORD_BYTES {
            self.file.resize(PAGE_BYTES + target_bytes)?;
            *allocated_bytes = target_bytes;
            return Ok(Allocated::Holes);
        }
        while *allocated_bytes < target_bytes {
            let piece_bytes = match is_stream && *allocated_bytes >= needed_bytes {
                true => STREAM_PIECE_BYTES - (PAGE_BYTES + *allocated_bytes) % STREAM_PIECE_BYTES,
                false => PAGE_BYTES,
            };
            let len = piece_bytes.min(target_bytes - *allocated_bytes);
            match self.write(&ZEROS[..len as usize], Position(*allocated_bytes)) {
                Ok(()) => *allocated_bytes += len,
                Err(error) if *allocated_bytes < needed_bytes => return Err(error),
                // A nearly full disk has room for the record, though not for the whole step.
                Err(_) => break,
            }
        }
        Ok(Allocated::Blocks)
    }
}
