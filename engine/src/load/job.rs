//! Sorting one full batch and writing it as a run, on all cores.

use std::sync::Arc;

use pbtree_btree::{Extent, Owner, Reserved};
use pbtree_sync::Mutex;

use super::Loads;
use super::arena::Arena;
use super::collapse::stretches_of_keys;
use super::deal::{Deal, Pile};
use super::private::{Piece, PieceWriter};
use super::sync_ahead::SyncAhead;
use super::{Batch, PrivateRun, sort};
use crate::Result;
use crate::partition::Combine;
use crate::work::parallel;

/// Sorting takes two words for each record.
pub(super) const SORT_BYTES_PER_RECORD: usize = 16;
const LEAST_BYTES_PER_THREAD: usize = 1 << 20;

/// All that a worker thread needs.
#[derive(Clone)]
pub(super) struct Job {
    pub bench: Arc<Mutex<Bench>>,
    pub owner: Owner,
    pub extents: Reserved,
    pub sync_ahead: Arc<SyncAhead>,
    pub loads: Arc<Loads>,
}

#[derive(Default)]
pub(super) struct Bench {
    pub batch: Batch,
    pub sort_space: Arena,
    /// Oldest first.
    pub runs: Vec<PrivateRun>,
}

impl Job {
    /// Empties the batch on the bench into a run. Each thread writes one stretch of the keys.
    pub fn run(&self) -> Result<()> {
        let mut bench = self.bench.lock();
        let Bench {
            batch,
            sort_space,
            runs,
        } = &mut *bench;
        let limits = self.loads.versions().limits();
        let threads = limits
            .sort_threads
            .min(batch.bytes() / LEAST_BYTES_PER_THREAD)
            .max(1);

        batch.sort_if_large(threads);
        let pieces = if let Some(sorted) = batch.order() {
            *sort_space = Arena::default();
            self.write_sorted(batch, sorted, threads)
        } else if let Some(deal) = Deal::of(batch) {
            let space = sort_space.take(batch.bytes(), limits.batch_bytes())?;
            match batch.as_words() {
                Some(words) => self.write_piles(&deal.piles(words, space), batch.rule, threads),
                None => self.write_piles(&deal.piles(batch.records(), space), batch.rule, threads),
            }
        } else {
            let space =
                sort_space.take(batch.len() * SORT_BYTES_PER_RECORD, limits.batch_bytes())?;
            let sorted = sort::sort(batch.records(), bytemuck::cast_slice_mut(space), threads);
            self.write_sorted(batch, sorted, threads)
        };
        let mut whole = Piece::default();
        for piece in pieces {
            whole.append(piece?);
        }
        if batch.is_oversized {
            (*batch, *sort_space) = Default::default();
        }
        batch.clear();
        whole.link(runs, &self.loads, &self.extents)
    }

    /// Writes values that are too large for a leaf.
    pub fn write_values(&self, values: &[&[u8]]) -> Result<Vec<Extent>> {
        let store = self.loads.versions().store();
        let extents = store.write_extents(&self.extents, values, self.owner.packing)?;
        (self.sync_ahead).add(extents.iter().map(|it| it.len as usize).sum());
        Ok(extents)
    }

    pub fn writer(&self) -> PieceWriter<'_> {
        PieceWriter::new(&self.loads, self.owner, &self.sync_ahead)
    }

    fn write_sorted(
        &self,
        batch: &Batch,
        sorted: &[sort::Entry],
        threads: usize,
    ) -> Vec<Result<Piece>> {
        parallel::map(stretches_of_keys(sorted, threads), threads, |entries| {
            let (mut writer, records) = (self.writer(), batch.records());
            match batch.rule {
                None => writer.extend(records.visit(entries))?,
                Some(rule) => self.collapse::<false, false>(
                    rule,
                    records,
                    entries,
                    #[inline(always)]
                    |key, value| Ok(writer.push(key, value)?),
                )?,
            }
            writer.finish()
        })
    }

    fn write_piles<const WORDS: bool>(
        &self,
        piles: &[Pile<'_, WORDS>],
        rule: Option<Combine>,
        threads: usize,
    ) -> Vec<Result<Piece>> {
        // More stretches than threads, since piles differ in size and the caller needs a core too.
        parallel::map(stretches(piles, 2 * threads), threads, |piles| {
            let mut writer = self.writer();
            let mut space = Vec::new();
            for pile in piles {
                space.resize(2 * pile.count, 0);
                let entries = sort::sort(pile.records, &mut space, 1);
                match rule {
                    None => writer.extend(pile.records.pick(entries))?,
                    Some(rule) => self.collapse::<WORDS, true>(
                        rule,
                        pile.records,
                        entries,
                        #[inline(always)]
                        |key, value| Ok(writer.push(key, value)?),
                    )?,
                }
            }
            writer.finish()
        })
    }
}

fn stretches<T>(items: &[T], count: usize) -> Vec<&[T]> {
    items.chunks(items.len().div_ceil(count).max(1)).collect()
}
