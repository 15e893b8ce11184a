//! Steps that queries have paid for under `Dynamic`, and what their outcomes teach it.

use pbtree_btree::{CHUNK_PAGES, Direction, Key, KeyRange};

use super::plan::{nearby_start, surroundings};
use super::{Merges, Outcome, Request};
use crate::partition::TableState;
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

    pub fn note_failure(&self, table: &TableState, error: &Error) {
        table.activity.counters.steps_failed.add(1);
        self.back_off(table);
        tracing::warn!(table = &*table.name, %error, "merge step failed");
    }

    /// A step that runs into a merged range gets half its change back.
    pub fn take_bought_step(
        &self,
        table: &TableState,
        request: Request,
    ) -> Result<Option<Outcome>> {
        let paid_pages = request.pages;
        let outcome = self.spend_on_step(table, request)?;
        if let Some(Outcome::Committed { pages, .. }) = outcome {
            let unused_pages = paid_pages.saturating_sub(pages as usize);
            table
                .activity
                .account
                .refund(unused_pages / 2, self.costs());
        }
        Ok(outcome)
    }

    /// The same for a step that nobody waits for. If it finds little, the change goes to the crumbs
    /// around the reader: few reads meet those and pay, but all search the table of contents.
    pub fn take_errand(&self, table: &TableState, request: Request) -> Result<()> {
        let reader = request.range.entry(request.direction).map(Key::from_slice);
        let paid_pages = request.pages;
        let change = match self.spend_on_step(table, request)? {
            Some(Outcome::Nothing(_)) => paid_pages,
            Some(Outcome::Committed {
                pages,
                was_cut_short: false,
                ..
            }) => paid_pages.saturating_sub(pages as usize),
            _ => return Ok(()),
        };
        let version = self.versions.load();
        let Some(newest) = version.catalog.table(table.id).filter(|it| !it.is_merged()) else {
            return Ok(());
        };
        let account = &table.activity.account;
        if change < paid_pages / 2 {
            account.refund(change / 2, self.costs());
            return Ok(());
        }
        let around = surroundings(&version.tree, newest, reader.as_deref(), paid_pages)?;
        drop(version);
        // So the next errand comes soon while only crumbs are left, but never for nothing.
        let change = self.merge_crumbs(table, around, change)?;
        account.refund(change * 7 / 8, self.costs());
        Ok(())
    }

    /// Merges `rest` until the pages are spent, and returns those that are not. A conflict takes all.
    /// It goes forward, since only such a step can stop at any page.
    fn merge_crumbs(
        &self,
        table: &TableState,
        mut rest: KeyRange,
        mut pages: usize,
    ) -> Result<usize> {
        while !rest.is_empty() && pages > 0 {
            match self.step(&Request::background(table.id, rest.clone(), pages))? {
                Outcome::Nothing(range) => rest.skip(&range, Direction::Forward),
                Outcome::Committed {
                    range,
                    pages: written,
                    was_cut_short: false,
                    ..
                } => {
                    table.activity.account.lessen_backoff();
                    rest.skip(&range, Direction::Forward);
                    pages = pages.saturating_sub(written.max(1) as usize);
                }
                _ => {
                    self.back_off(table);
                    return Ok(0);
                }
            }
        }
        Ok(pages)
    }

    fn spend_on_step(&self, table: &TableState, mut request: Request) -> Result<Option<Outcome>> {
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
            Outcome::Committed { range, .. } => {
                table.activity.account.note_step();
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
