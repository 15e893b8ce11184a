//! Finding a key in a leaf. What that costs is its cache misses, so a search guesses where to look,
//! and asks for all the lines at once.

use std::cmp::Ordering;
use std::ops::Range;

use super::{HEAD_BYTES, Layout, OFFSET_MASK, Plain, SHARED_AT, SLOT_BYTES};
use crate::key::{compare_after, head_after};
use crate::page::{self, HEADER_BYTES};
use crate::search::{count_below, partition_point, prefetch};

const PROBES: usize = 16;
/// So few records are fetched whole, since the value of one of them is wanted next.
const FEW_RECORDS: usize = 6;
/// What is fetched ahead of a search: of the keys of a dense leaf, and of any other column.
const MOST_FETCHED_KEY_BYTES: usize = 1280;
const MOST_FETCHED_BYTES: usize = 768;

impl Plain<'_> {
    /// The indexes that very likely hold a key expected at `guess`. Evenly spread keys stray from
    /// their expected place by about half the square root of their number.
    #[inline]
    fn window(&self, guess: Option<usize>) -> Range<usize> {
        let radius = match self.len() {
            ..=128 => 8,
            129..=256 => 12,
            257..=600 => 20,
            _ => 32,
        };
        match guess {
            Some(at) => at.saturating_sub(radius).min(self.len())..(at + radius).min(self.len()),
            None => 0..self.len(),
        }
    }

    /// Asks for every cache line that a search is likely to need, so that their misses overlap.
    #[inline]
    pub fn prefetch_search(&self, guess: Option<usize>) {
        let fetch = |at: usize, width: usize, indexes: &Range<usize>, most_bytes: usize| {
            if indexes.len() * width <= most_bytes {
                prefetch(page::slice(
                    self.page,
                    at + indexes.start * width,
                    indexes.len() * width,
                ));
            }
        };
        prefetch(page::slice(self.page, 0, 1));
        prefetch(page::slice(self.page, self.layout.first_key_at(), 32));
        if self.layout.dense {
            let window = self.window(guess);
            fetch(
                HEADER_BYTES,
                self.layout.key_len,
                &window,
                MOST_FETCHED_KEY_BYTES,
            );
            fetch(
                self.layout.array_at,
                self.layout.value_len,
                &window,
                MOST_FETCHED_BYTES,
            );
        } else {
            let all = 0..self.len();
            let window = if self.len() * HEAD_BYTES <= MOST_FETCHED_BYTES {
                all
            } else {
                self.window(guess)
            };
            fetch(HEADER_BYTES, HEAD_BYTES, &window, MOST_FETCHED_BYTES);
            fetch(
                self.layout.array_at,
                SLOT_BYTES,
                &window,
                MOST_FETCHED_BYTES,
            );
        }
    }

    /// Asks for the few likeliest of values that are too long to fetch for a whole window. That
    /// spares a lone lookup a second wait, but would crowd out the fetches of many at once.
    #[inline]
    pub fn prefetch_likeliest_values(&self, guess: Option<usize>) {
        const RADIUS: usize = 4;
        const MOST_VALUE_BYTES: usize = 200;
        let Layout {
            dense,
            value_len,
            array_at,
            ..
        } = self.layout;
        if let Some(at) = guess.filter(|_| dense && value_len <= MOST_VALUE_BYTES)
            && self.window(guess).len() * value_len > MOST_FETCHED_BYTES
        {
            let likeliest = at.saturating_sub(RADIUS)..(at + RADIUS).min(self.len());
            let start = array_at + likeliest.start * value_len;
            prefetch(page::slice(self.page, start, likeliest.len() * value_len));
        }
    }

    /// As [`Self::search`], for a key that lies within the leaf, and mostly not far from index `from`.
    #[inline]
    pub fn search_from(&self, key: &[u8], from: usize) -> Result<usize, usize> {
        let (window, last) = (self.window(Some(from)), self.len().saturating_sub(1));
        let head_of = |key| head_after(key, page::size_at(self.page, SHARED_AT));
        let mut guess = from;
        if self.layout.dense && window.end < last {
            let (near, far) = (head_of(self.key(window.end - 1)), head_of(self.key(last)));
            if let Some(beyond @ 1..) = head_of(key).checked_sub(near) {
                let fraction = beyond as f32 / far.saturating_sub(near).max(beyond) as f32;
                guess = window.end + (fraction * (last - window.end) as f32) as usize;
                self.prefetch_search(Some(guess));
            }
        }
        self.search(key, Some(guess))
    }

    /// The index of `key`, or else the index that it would take.
    #[inline]
    pub fn search(&self, key: &[u8], guess: Option<usize>) -> Result<usize, usize> {
        let shared = page::size_at(self.page, SHARED_AT);
        if shared > 0 {
            match compare_after(
                &key[..shared.min(key.len())],
                page::slice(self.page, self.layout.first_key_at(), shared),
                0,
            ) {
                Ordering::Less => return Err(0),
                Ordering::Greater => return Err(self.len()),
                Ordering::Equal => {}
            }
        }
        let target = head_after(key, shared);
        if !self.layout.dense {
            let heads = page::slice(self.page, HEADER_BYTES, self.len() * HEAD_BYTES);
            let (heads, target) = (heads.as_chunks().0, (target >> 32) as u32);
            let first = count_below(heads, target);
            return self.settle_ties(key, shared + HEAD_BYTES, first, |at| {
                heads.get(at) == Some(&target.to_be_bytes())
            });
        }
        let head_at = |index| head_after(self.key(index), shared);
        let range = self.guard(self.window(guess), |index| head_at(index) < target);
        let first = if self.layout.key_len == 8 {
            let keys = page::slice(self.page, HEADER_BYTES + range.start * 8, range.len() * 8);
            range.start + count_below(keys.as_chunks().0, target)
        } else {
            partition_point(range, |index| head_at(index) < target)
        };
        self.settle_ties(key, shared + 8, first, |index| head_at(index) == target)
    }

    #[inline]
    fn prefetch_records(&self, indexes: Range<usize>) {
        const MOST_BYTES: usize = 1280;
        let Layout {
            dense,
            value_len,
            array_at,
            ..
        } = self.layout;
        let start_of = |index| match dense {
            true => array_at + index * value_len,
            false => page::size_at(self.page, array_at + index * SLOT_BYTES) & OFFSET_MASK,
        };
        let (start, end) = (start_of(indexes.start), start_of(indexes.end));
        prefetch(page::slice(
            self.page,
            start,
            end.saturating_sub(start).min(MOST_BYTES),
        ));
    }

    /// The window if it holds the answer, or else all of the side that does. A wrong guess thus
    /// costs two comparisons.
    #[inline]
    fn guard(&self, window: Range<usize>, below: impl Fn(usize) -> bool) -> Range<usize> {
        if window.start > 0 && !below(window.start.min(self.len() - 1)) {
            0..window.start
        } else if window.end < self.len() && below(window.end.saturating_sub(1)) {
            window.end..self.len()
        } else {
            window
        }
    }

    /// Finishes a search among the keys from `first` on that agree with it in `skip` bytes.
    #[inline]
    fn settle_ties(
        &self,
        key: &[u8],
        skip: usize,
        first: usize,
        ties: impl Fn(usize) -> bool,
    ) -> Result<usize, usize> {
        let ties = |index| index < self.len() && ties(index);
        if !ties(first) {
            return Err(first);
        }
        let (mut low, mut high) = (first, first + 1);
        if ties(high) {
            high = partition_point(high..self.len(), ties);
        }
        // Halving would wait for one miss after another. Sixteen probes at a time wait only once.
        while high - low > FEW_RECORDS {
            let step = (high - low).div_ceil(PROBES);
            let probes = 1..(high - low).div_ceil(step);
            let key_at = |probe: usize| self.key(low + probe * step);
            for key in probes.clone().map(key_at) {
                prefetch(key.get(skip..key.len().min(skip + 32)).unwrap_or_default());
            }
            let passed = partition_point(probes, |it| compare_after(key_at(it), key, skip).is_le());
            (low, high) = (low + (passed - 1) * step, high.min(low + passed * step));
        }
        self.prefetch_records(low..high);
        while low < high {
            let middle = low + (high - low) / 2;
            match compare_after(self.key(middle), key, skip) {
                Ordering::Less => low = middle + 1,
                Ordering::Greater => high = middle,
                Ordering::Equal => return Ok(middle),
            }
        }
        Err(low)
    }
}
