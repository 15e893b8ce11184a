//! Steps that queries have paid for under `Dynamic`, and what their outcomes teach it.

use pbtree_btree::{CHUNK_PAGES, Direction, KeyRange};

use super::plan::{last_ranges, nearby_start};
use super::{Merges, Outcome, Request};
use crate::partition::{TableId, TableState};
use crate::policy::MergePolicy;
use crate::{Error, Result};

const MOST_WAITING_REQUESTS: usize = 16;

impl Merges {
    /// The pages of a step, if the table's account has its price.
    pub fn buy(&self, table: &TableState) -> Option<usize> {
        // More steps than cores would only wait for each other.
        let most_steps = self.versions.limits().cores.max(2);
        (self.versions.latches().shared_count() < most_steps).then_some(())?;
        table.activity.account.buy(table.contents, self.costs())
    }

    /// All ranges in which a table has live runs, once its account has earned them for free.
    pub fn claim_last_ranges(&self, table: TableId) -> Result<Vec<KeyRange>> {
        let version = self.versions.load();
        let Some(table) = version.catalog.table(table) else {
            return Ok(Vec::new());
        };
        let account = &table.activity.account;
        let ranges = last_ranges(&version.tree, table, account.free_pages())?.unwrap_or_default();
        if !ranges.is_empty() {
            account.spend_free_pages();
        }
        Ok(ranges)
    }

    pub fn note_failure(&self, table: &TableState, error: &Error) {
        table.activity.counters.steps_failed.add(1);
        self.back_off(table);
        tracing::warn!(table = &*table.name, %error, "merge step failed");
    }

    pub fn take_bought_step(
        &self,
        table: &TableState,
        mut request: Request,
    ) -> Result<Option<Outcome>> {
        let account = &table.activity.account;
        if request.direction == Direction::Forward {
            let version = self.versions.load();
            let Some(newest) = version.catalog.table(table.id) else {
                return Ok(None);
            };
            let start = nearby_start(&version.tree, newest, &request.range.low, request.pages)?;
            request.range = KeyRange {
                low: start.unwrap_or(request.range.low),
                high: None,
            };
        }
        let outcome = self.step(&request)?;
        if table.runs.is_empty() {
            // The last records of a delta lie far apart, so a step where a reader stands finds few.
            let pages = match outcome {
                Outcome::Nothing(_) => 0,
                Outcome::Committed { pages, .. } => pages,
                _ => u64::MAX,
            };
            account.save_free_pages((request.pages as u64).saturating_sub(pages));
        }
        match &outcome {
            Outcome::Nothing(_) => {}
            Outcome::Locked(_)
            | Outcome::Committed {
                was_cut_short: true,
                ..
            } => self.back_off(table),
            Outcome::Latched(range) => {
                self.back_off(table);
                let mut waiting = table.activity.waiting.lock();
                if waiting.len() == MOST_WAITING_REQUESTS {
                    waiting.remove(0);
                }
                waiting.push(range.clone());
            }
            Outcome::Committed { range, pages, .. } => {
                account.note_step(*pages, request.pages as u64, self.costs());
                self.serve_waiting(table, range, request)?;
            }
        }
        Ok(Some(outcome))
    }

    /// Merges, as one step, what is left of the requests that a step has kept waiting.
    fn serve_waiting(
        &self,
        table: &TableState,
        merged: &KeyRange,
        mut request: Request,
    ) -> Result<()> {
        let mut waiting = table.activity.waiting.lock();
        let served: Vec<_> = waiting
            .extract_if(.., |range| range.overlaps(merged))
            .collect();
        drop(waiting);
        request.range = served
            .iter()
            .fold(merged.clone(), |hull, range| hull.hull(range));
        request.range.skip(merged, request.direction);
        if request.range.is_empty() {
            return Ok(());
        }
        request.pages = (request.pages * 2).min(CHUNK_PAGES);
        if let Outcome::Committed { .. } = self.step(&request)? {
            table
                .activity
                .counters
                .requests_combined
                .add(served.len() as u64);
            tracing::debug!(
                table = &*table.name,
                requests = served.len(),
                "waiting requests merged as one step"
            );
        }
        Ok(())
    }

    fn back_off(&self, table: &TableState) {
        if self.policy == MergePolicy::Dynamic {
            table.activity.account.back_off();
            table.activity.counters.backoffs.add(1);
            tracing::debug!(table = &*table.name, "merging backs off");
        }
    }
}
