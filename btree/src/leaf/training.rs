//! When to choose new symbols.
//!
//! Training takes as long as coding a dozen leaves, and symbols go stale as the keys move on. So
//! one *lesson* serves some leaves of its owner, whichever writers and edits build them.

use std::collections::VecDeque;
use std::sync::Arc;
// A lesson is a hint, not protocol, so the model checker has no need to see these.
use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::packed::{Encoder, Suffixes};
use crate::PAGE_BYTES;

const LEAVES_PER_ENCODER: u32 = 32;
/// After a sample that does not shrink, so many leaves go uncoded. Each further one doubles that.
const FIRST_PAUSE_LEAVES: u32 = 8;
const LONGEST_PAUSE_LEAVES: u32 = 512;
/// An encoder takes 170 KiB.
const MOST_OWNERS: usize = 8;
/// Suffixes that are shorter on average gain less by coding than searches and scans lose.
const LEAST_CODED_SUFFIX_BYTES: usize = 8;

/// A byte of a key that takes so many values would be escaped, or use up the codes.
const LEAST_VALUES_OF_NOISE: usize = 72;

/// A key's suffix, and its value.
pub(super) type Parts<'a> = [&'a [u8]; 2];

/// What one sample has shown. The default one has run out.
#[derive(Default)]
pub(super) struct Lesson {
    /// None if coding does not pay.
    pub encoder: Option<Arc<Encoder>>,
    leaves: u32,
    leaves_served: AtomicU32,
}

impl Lesson {
    /// Trains on a sample, once `before` has run out.
    pub fn learn(records: &[Parts<'_>], before: Option<&Self>) -> Self {
        let suffixes = coding_of_suffixes(records);
        let coded = (records.iter()).flat_map(|[suffix, value]| [suffixes.split(suffix).0, *value]);
        let sample = Vec::from_iter(coded.filter(|it| !it.is_empty()));
        let encoder = Encoder::train(
            &sample,
            suffixes,
            before.and_then(|it| it.encoder.as_deref()),
        );
        let (mut codes, mut ends) = (Vec::new(), Vec::new());
        let trial: Vec<_> = sample.iter().copied().step_by(3).collect();
        encoder.encode(&trial, &mut codes, &mut ends);
        let (mut plain_bytes, mut stored_bytes, mut start) = (0, 0, 0);
        for (string, end) in trial.iter().zip(ends) {
            plain_bytes += string.len();
            stored_bytes += string.len().min((end - start) as usize);
            start = end;
        }
        let tail_bytes = records
            .iter()
            .step_by(3)
            .map(|it| it[0].len().min(suffixes.tail_bytes));
        let tail_bytes: usize = tail_bytes.sum();
        // The table takes up to an eighth of each leaf.
        let pays = (stored_bytes + tail_bytes) * 5 < (plain_bytes + tail_bytes) * 4;
        let leaves = match before.filter(|it| it.encoder.is_none()) {
            _ if pays => LEAVES_PER_ENCODER,
            Some(pause) => (2 * pause.leaves).clamp(FIRST_PAUSE_LEAVES, LONGEST_PAUSE_LEAVES),
            None => FIRST_PAUSE_LEAVES,
        };
        Self {
            encoder: pays.then(|| Arc::new(encoder)),
            leaves,
            leaves_served: AtomicU32::new(0),
        }
    }

    /// Counts one more leaf, and returns whether the lesson still holds for it.
    pub fn serve(&self) -> bool {
        self.leaves_served.load(Relaxed) < self.leaves
            && self.leaves_served.fetch_add(1, Relaxed) < self.leaves
    }
}

fn coding_of_suffixes(records: &[Parts<'_>]) -> Suffixes {
    let bytes = |part: usize| records.iter().map(|it| it[part].len()).sum::<usize>();
    let are_coded =
        bytes(0) >= records.len() * LEAST_CODED_SUFFIX_BYTES || bytes(0) * 3 >= bytes(1);
    let is_noise = |from_end: &usize| {
        let mut is_seen = [false; 256];
        let bytes = (records.iter()).filter_map(|it| it[0].iter().nth_back(*from_end));
        bytes.for_each(|&byte| is_seen[usize::from(byte)] = true);
        are_coded && is_seen.iter().filter(|&&it| it).count() >= LEAST_VALUES_OF_NOISE
    };
    Suffixes {
        are_coded,
        tail_bytes: (0..Suffixes::MOST_TAIL_BYTES).take_while(is_noise).count(),
    }
}

/// A few of the records that a builder has lately coded. One leaf alone would teach symbols that
/// only its neighbours can use.
#[derive(Default)]
pub(super) struct Recent {
    records: VecDeque<[Vec<u8>; 2]>,
    bytes: usize,
    /// What is to pass before the next record is kept.
    skipped_bytes: usize,
}

impl Recent {
    /// Together, these make it reach back over a lesson's leaves.
    const MOST_BYTES: usize = 2 * PAGE_BYTES;
    const SKIPPED_PER_KEPT: usize = 48;

    #[inline]
    pub fn offer(&mut self, parts: Parts<'_>) {
        let bytes = Self::bytes_of(&parts);
        match self.skipped_bytes.checked_sub(bytes) {
            Some(left) => self.skipped_bytes = left,
            None => self.keep(parts, bytes),
        }
    }

    #[inline(never)]
    fn keep(&mut self, parts: Parts<'_>, bytes: usize) {
        self.skipped_bytes = bytes * Self::SKIPPED_PER_KEPT;
        self.records.push_back(parts.map(<[u8]>::to_vec));
        self.bytes += bytes;
        while self.bytes > Self::MOST_BYTES
            && let Some(oldest) = self.records.pop_front()
        {
            self.bytes -= Self::bytes_of(&oldest);
        }
    }

    #[inline]
    fn bytes_of([suffix, value]: &[impl AsRef<[u8]>; 2]) -> usize {
        suffix.as_ref().len() + value.as_ref().len()
    }

    pub fn records(&self) -> impl Iterator<Item = Parts<'_>> {
        (self.records.iter()).map(|[suffix, value]| [&suffix[..], value])
    }
}

/// The last lesson of each owner that has lately had one.
#[derive(Default)]
pub(crate) struct Lessons(Mutex<VecDeque<(u64, Arc<Lesson>)>>);

impl Lessons {
    pub(super) fn of(&self, owner: u64) -> Option<Arc<Lesson>> {
        let lessons = self.0.lock().ok()?;
        let (_, lesson) = lessons.iter().find(|it| it.0 == owner)?;
        Some(Arc::clone(lesson))
    }

    pub(super) fn keep(&self, owner: u64, lesson: &Arc<Lesson>) {
        if let Ok(mut lessons) = self.0.lock() {
            lessons.retain(|it| it.0 != owner);
            lessons.truncate(MOST_OWNERS - 1);
            lessons.push_front((owner, Arc::clone(lesson)));
        }
    }
}
