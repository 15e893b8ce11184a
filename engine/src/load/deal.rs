//! Dealing small records into piles by their first bits.
//!
//! Fetching sorted records from all over a large batch costs a cache miss each, which for small
//! records is more than all the rest. Copying each to its pile costs less, and a pile is then
//! sorted and written within the cache.

use pbtree_btree::{copy_field, head};

use super::Batch;
use super::batch::Records;

const PILE_BITS: u32 = 10;
const PILES: usize = 1 << PILE_BITS;
/// A smaller batch is in the cache as it is.
const LEAST_BATCH_BYTES: usize = 2 << 20;
/// Larger records cost more to copy than to fetch.
const MOST_RECORD_BYTES: usize = 64;

/// Records in the order of their arrival, whose keys all lie above those of the pile before.
pub(super) struct Pile<'a, const WORDS: bool> {
    pub records: Records<'a, WORDS>,
    pub count: usize,
}

/// How a batch splits into piles.
pub(super) struct Deal {
    shift: u32,
    /// The bytes and the records of each pile.
    sizes: Box<[(u32, u32); PILES]>,
}

impl Deal {
    /// There is none unless the records are small, and spread well enough.
    pub fn of(batch: &Batch) -> Option<Self> {
        match batch.as_words() {
            Some(words) => Self::plan(words, batch.len()),
            None => Self::plan(batch.records(), batch.len()),
        }
    }

    fn plan<const WORDS: bool>(records: Records<'_, WORDS>, count: usize) -> Option<Self> {
        if !(LEAST_BATCH_BYTES..=count * MOST_RECORD_BYTES).contains(&records.0.len()) {
            return None;
        }
        // The first records tell which bits differ. If later ones know better, it counts again.
        let first = head(records.key(0));
        let sample = records
            .offsets()
            .take(PILES)
            .map(|offset| head(records.key(offset)));
        let mut differing = sample.fold(0, |bits, head| bits | head ^ first);
        loop {
            let shift = (u64::BITS - differing.leading_zeros()).saturating_sub(PILE_BITS);
            let mut deal = Self {
                shift,
                sizes: Box::new([(0, 0); PILES]),
            };
            records.for_each(|key, record| {
                differing |= head(key) ^ first;
                let (bytes, count) = &mut deal.sizes[pile_of(key, shift)];
                (*bytes, *count) = (*bytes + record.len() as u32, *count + 1);
            });
            if differing >> shift < PILES as u64 {
                let is_spread = deal.sizes.iter().all(|size| size.1 as usize <= count / 32);
                return is_spread.then_some(deal);
            }
        }
    }

    /// Copies the records to `space`, which is as long as the batch.
    pub fn piles<'s, const WORDS: bool>(
        &self,
        records: Records<'_, WORDS>,
        space: &'s mut [u8],
    ) -> Vec<Pile<'s, WORDS>> {
        let mut ends = self.sizes.map(|size| size.0);
        ends.iter_mut()
            .fold(0, |start, bytes| start + std::mem::replace(bytes, start));
        records.for_each(|key, record| {
            let end = &mut ends[pile_of(key, self.shift)];
            copy_field(&mut space[*end as usize..][..record.len()], record);
            *end += record.len() as u32;
        });
        let space = &*space;
        let pile = |(&(bytes, count), end): (&(u32, u32), u32)| Pile {
            records: Records(&space[(end - bytes) as usize..end as usize]),
            count: count as usize,
        };
        self.sizes
            .iter()
            .zip(ends)
            .map(pile)
            .filter(|pile| pile.count > 0)
            .collect()
    }
}

#[inline(always)]
fn pile_of(key: &[u8], shift: u32) -> usize {
    (head(key) >> shift) as usize % PILES
}
