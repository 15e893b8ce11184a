//! Reading ahead of a scan, past the system's cache.
//!
//! When memory is short, caching what a scan reads costs more than the disk does: each page is
//! added, mapped, unmapped and evicted, and pushes out one that is wanted.

use std::collections::VecDeque;
use std::fs;
use std::ops::Range;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use crate::Process;

const MOST_PIECES: usize = 24;
const MOST_BYTES_AHEAD: u64 = 10 << 20;
/// What direct reads need of their buffers, on any usual disk.
const ALIGN_BYTES: usize = 4096;

type Stretches = Vec<Range<u64>>;

/// Pieces of a file that are being read, oldest first, each by a thread of its own.
pub struct Bypass {
    file: Arc<fs::File>,
    process: Process,
    pieces: VecDeque<(Stretches, JoinHandle<Buffer>)>,
    current: Buffer,
    spare: Vec<u8>,
    _ticket: Arc<()>,
}

#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    /// What has been read of each stretch, and where that is in `bytes`.
    filled: Vec<(Range<u64>, usize)>,
}

impl Bypass {
    /// `file` is open for direct reads. Its opener counts bypasses by their tickets.
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    pub(crate) fn new(file: fs::File, ticket: Arc<()>) -> Self {
        Self {
            file: Arc::new(file),
            process: Process::current(),
            pieces: VecDeque::new(),
            current: Buffer::default(),
            spare: Vec::new(),
            _ticket: ticket,
        }
    }

    /// Starts on a piece, which is aligned stretches of the file. Returns whether it could.
    pub fn start(&mut self, stretches: Stretches) -> bool {
        let ahead = self.pieces.iter().flat_map(|it| &it.0).chain(&stretches);
        let bytes_ahead: u64 = ahead.map(|it| it.end - it.start).sum();
        if self.pieces.len() == MOST_PIECES
            || bytes_ahead > MOST_BYTES_AHEAD
            || !self.process.is_current()
        {
            return false;
        }
        let (file, wanted) = (Arc::clone(&self.file), stretches.clone());
        let bytes = std::mem::take(&mut self.spare);
        let thread = thread::Builder::new()
            .name("pbtree-read".into())
            .stack_size(64 << 10);
        let thread = thread.spawn(move || Buffer::read(&file, &wanted, bytes));
        (thread.map(|it| self.pieces.push_back((stretches, it)))).is_ok()
    }

    /// Bytes of a piece that was started, unless its read has failed. Earlier pieces are dropped.
    pub fn get(&mut self, offset: u64, len: usize) -> Option<&[u8]> {
        if self.current.place_of(offset).is_none() {
            let has_it = |stretches: &Stretches| stretches.iter().any(|it| it.contains(&offset));
            let index = self.pieces.iter().position(|it| has_it(&it.0));
            let index = index.filter(|_| self.process.is_current())?;
            for (_, thread) in self.pieces.drain(..=index) {
                let next = thread.join().unwrap_or_default();
                self.spare = std::mem::replace(&mut self.current, next).bytes;
            }
        }
        self.current.bytes[self.current.place_of(offset)?].get(..len)
    }
}

impl Buffer {
    fn read(file: &fs::File, stretches: &[Range<u64>], mut bytes: Vec<u8>) -> Self {
        let len_of = |stretch: &Range<u64>| (stretch.end - stretch.start) as usize;
        let needed_bytes = stretches.iter().map(len_of).sum::<usize>() + ALIGN_BYTES;
        if !(needed_bytes..needed_bytes * 5 / 4).contains(&bytes.len()) {
            bytes = vec![0; needed_bytes * 9 / 8];
        }
        let (mut at, mut filled) = (
            bytes.as_ptr().addr().wrapping_neg() % ALIGN_BYTES,
            Vec::new(),
        );
        for stretch in stretches {
            let len = read_once(file, &mut bytes[at..][..len_of(stretch)], stretch.start);
            filled.push((stretch.start..stretch.start + len as u64, at));
            at += len_of(stretch);
        }
        Self { bytes, filled }
    }

    /// Where it has the file from `offset` on, to the end of that stretch.
    fn place_of(&self, offset: u64) -> Option<Range<usize>> {
        let (stretch, at) = self.filled.iter().find(|it| it.0.contains(&offset))?;
        let place = |offset: u64| at + (offset - stretch.start) as usize;
        Some(place(offset)..place(stretch.end))
    }
}

impl Drop for Bypass {
    fn drop(&mut self) {
        for (_, thread) in self.pieces.drain(..) {
            self.process.join(thread);
        }
    }
}

#[cfg(unix)]
fn read_once(file: &fs::File, buffer: &mut [u8], offset: u64) -> usize {
    std::os::unix::fs::FileExt::read_at(file, buffer, offset).unwrap_or(0)
}

#[cfg(not(unix))]
fn read_once(_: &fs::File, _: &mut [u8], _: u64) -> usize {
    0
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn pieces_come_in_any_order_of_offsets_and_end_with_the_file() {
        let file = tempfile::tempfile().unwrap();
        let contents =
            Vec::from_iter((0..5 << 20).map(|at: u32| (at >> 12) as u8 ^ (at >> 20) as u8));
        std::os::unix::fs::FileExt::write_all_at(&file, &contents, 0).unwrap();
        let mut bypass = Bypass::new(file, Arc::default());
        for [first, second] in [[2, 6], [3, 0], [8, 9]] {
            let stretch = |number: u64| number << 19..(number + 1 + number / 9) << 19;
            assert!(bypass.start(vec![stretch(first), stretch(second)]));
        }
        for at in [3 << 19, 4096, 9 << 19] {
            assert_eq!(bypass.get(at as u64, 9000), Some(&contents[at..at + 9000]));
        }
        assert_eq!(bypass.get(5 << 20, 1), None);
        assert!(
            !bypass.start(vec![0..6 << 20, 0..6 << 20]),
            "too much ahead"
        );
        assert_eq!(bypass.get(2 << 20, 1), None, "it was passed over");
    }
}
