//! The partitions that a lookup has to search.

use std::cell::Cell;
use std::ops::ControlFlow;

use pbtree_btree::{Tree, prefetch};

use super::bloom::Probe;
use super::{Allowance, rules_out};
use crate::Result;
use crate::partition::{PartitionId, Run, TableState};

/// The probes whose cache misses overlap. More would be wasted once the key is found.
const PROBES_AT_ONCE: usize = 16;

impl TableState {
    /// Offers `search` each live partition that may hold a key, newest first, until it breaks.
    /// Returns how many it has considered, beside the final one.
    #[inline]
    pub fn for_each_candidate(
        &self,
        tree: &Tree,
        allowance: &Allowance,
        key: &[u8],
        mut search: impl FnMut(PartitionId) -> Result<ControlFlow<()>>,
    ) -> Result<u64> {
        let mut probes = u64::from(self.delta_records > 0);
        let flow = match self.runs.is_empty() {
            true => self.search_delta(&mut search)?,
            false => self.search_delta_and_runs(tree, allowance, key, &mut probes, &mut search)?,
        };
        if flow.is_break() {
            return Ok(probes);
        }
        // In memory this filter costs about as much as the search. But while it spares all searches,
        // nothing shows whether they would have gone to the disk.
        thread_local!(static HAS_SPARED: Cell<bool> = const { Cell::new(false) });
        if tree.is_cold() || HAS_SPARED.get() {
            HAS_SPARED
                .set(rules_out(tree, self.final_partition, key, &Probe::of(key)).unwrap_or(false));
            if HAS_SPARED.get() {
                return Ok(probes);
            }
        }
        let _ = search(self.final_partition)?;
        Ok(probes)
    }

    #[inline(always)]
    fn search_delta(
        &self,
        mut search: impl FnMut(PartitionId) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        match self.delta_records {
            0 => Ok(ControlFlow::Continue(())),
            _ => search(self.delta),
        }
    }

    #[inline(never)]
    fn search_delta_and_runs(
        &self,
        tree: &Tree,
        allowance: &Allowance,
        key: &[u8],
        probes: &mut u64,
        search: &mut dyn FnMut(PartitionId) -> Result<ControlFlow<()>>,
    ) -> Result<ControlFlow<()>> {
        let merged_through = self.merged_through(tree, key)?;
        let live = &self.runs[self.runs.partition_point(|run| run.order <= merged_through)..];
        let (probe, sequence) = (Probe::of(key), tree.sequence());
        let mut chunks = live.rchunks(PROBES_AT_ONCE);
        let mut runs = chunks.next().unwrap_or_default();
        let mut blocks = [None; PROBES_AT_ONCE];
        fetch_blocks(runs, (key, &probe), sequence, &mut blocks);
        // The first blocks arrive meanwhile.
        if self.search_delta(&mut *search)?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
        while !runs.is_empty() {
            for (run, block) in runs.iter().rev().zip(blocks) {
                if block.is_some_and(|it| !probe.may_be_in(it)) {
                    *probes += u64::from(block.is_some_and(|it| !it.is_empty()));
                    continue;
                }
                if !run.bounds.contains(key) {
                    continue;
                }
                *probes += 1;
                if block.is_none() {
                    run.directory.note_walk(tree, run, allowance);
                    // A filter that cannot be read rules nothing out.
                    if rules_out(tree, run.partition, key, &probe).unwrap_or(false) {
                        continue;
                    }
                }
                if search(run.partition)?.is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            runs = chunks.next().unwrap_or_default();
            fetch_blocks(runs, (key, &probe), sequence, &mut blocks);
        }
        Ok(ControlFlow::Continue(()))
    }
}

/// Finds and asks for the key's block in each run that has a directory, newest first.
#[inline(always)]
fn fetch_blocks<'r>(
    runs: &'r [Run],
    (key, probe): (&[u8], &Probe),
    sequence: Option<u64>,
    blocks: &mut [Option<&'r [u8]>],
) {
    for (run, block) in runs.iter().rev().zip(blocks) {
        *block = (run.directory.blocks_for(key, sequence)).map(|it| probe.block_in(it));
        block.inspect(|it| prefetch(it));
    }
}
