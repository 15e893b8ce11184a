//! When a query merges, and how much.
//!
//! `Lazy` and `Eager` merge whatever a query is about to read, in steps that double as it reads on.
//!
//! `Dynamic` rents before it buys. Each read of an unmerged range pays its extra work into the
//! table's account. The query that finds enough there for a step spends it where it is reading, so
//! merging goes to the ranges that cost most, and never costs much more than they have. Only a
//! short query does not wait for a large step, but sends it to the background as an *errand*.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

use pbtree_btree::{CHUNK_PAGES, Direction, KeyRange};
use pbtree_sync::Mutex;

use super::plan::nearby_start;
use super::{Outcome, Request};
use crate::engine::Engine;
use crate::partition::{TableState, Version};
use crate::read::Origin;
use crate::{Error, MergePolicy, Result};

// Work is counted in rough nanoseconds. A point lookup's search is charged several times its cost:
// lookups come in great numbers, and gain the most from a merge.
const RENT_PER_LOOKUP: u64 = 3_600;
const RENT_PER_SEARCH: u64 = 600;
const RENT_PER_RECORD: u64 = 10;
const PRICE_PER_STEP: u64 = 40_000;
const PRICE_PER_PAGE: u64 = 16_000;

/// Steps and commits take turns to publish and share the disk, so beside writers steps are rarer.
const WRITERS_SURCHARGE: u64 = 4;

const FIRST_PURCHASE_PAGES: usize = 4;
/// A query is short if it reads fewer records than this.
const SHORT_QUERY_RECORDS: u64 = 128;
/// The largest step that a short query waits for.
const MOST_SHORT_QUERY_PAGES: usize = 8;
/// Each conflict in a row doubles the price, this many times at most.
const MOST_BACKOFF: u32 = 5;
const MOST_WAITING_REQUESTS: usize = 16;

/// The size of one reader's next step under `Lazy`.
pub(crate) struct Pace {
    pages: usize,
}

impl Default for Pace {
    fn default() -> Self {
        Self { pages: 1 }
    }
}

/// What `Dynamic` knows of one table. Races between queries blur it, which does no harm.
#[derive(Default)]
pub(super) struct Account {
    rent: AtomicU64,
    purchases: AtomicU32,
    backoff: AtomicU32,
    /// One more than the table's contents stamp at the last purchase, or zero before the first.
    contents_seen: AtomicU64,
    /// Whether commits came between the last two purchases.
    has_writers: AtomicBool,
    /// Whether the last query was short, which is the best guess for one that is only starting.
    has_short_queries: AtomicBool,
    /// Ranges that queries had paid for, but found latched.
    waiting: Mutex<Vec<KeyRange>>,
}

impl Account {
    fn pages(&self) -> usize {
        (FIRST_PURCHASE_PAGES << self.purchases.load(Relaxed).min(8)).min(CHUNK_PAGES)
    }

    #[inline]
    fn price(&self) -> u64 {
        let surcharge = if self.has_writers.load(Relaxed) {
            WRITERS_SURCHARGE
        } else {
            1
        };
        ((PRICE_PER_STEP + PRICE_PER_PAGE * self.pages() as u64) * surcharge)
            << self.backoff.load(Relaxed)
    }

    #[inline]
    fn note_length(&self, records: u64) {
        let is_short = records < SHORT_QUERY_RECORDS;
        if self.has_short_queries.load(Relaxed) != is_short {
            self.has_short_queries.store(is_short, Relaxed);
        }
    }

    #[inline]
    fn sends_errands(&self) -> bool {
        self.has_short_queries.load(Relaxed) && self.pages() > MOST_SHORT_QUERY_PAGES
    }

    /// Takes the price out, and leaves at most as much again: old rent must not buy a burst of steps.
    fn buy(&self) -> bool {
        let price = self.price();
        let pay = |rent: u64| rent.checked_sub(price).map(|left| left.min(price));
        self.rent.fetch_update(Relaxed, Relaxed, pay).is_ok()
    }
}

/// Counts searches that merging would have spared. Returns whether to call [`adapt`].
#[inline]
pub(crate) fn pay_for_searches(engine: &Engine, table: &TableState, searches: u64) -> bool {
    pay(engine, table, searches * RENT_PER_SEARCH)
}

/// The same for the searches of a point lookup.
#[inline]
pub(crate) fn pay_for_lookups(engine: &Engine, table: &TableState, searches: u64) -> bool {
    table.activity.account.note_length(1);
    pay(engine, table, searches * RENT_PER_LOOKUP)
}

/// Counts records that went through a merger. Returns whether to call [`adapt`].
pub(crate) fn pay_for_records(engine: &Engine, table: &TableState, records: u64) -> bool {
    table.activity.account.note_length(records);
    pay(engine, table, records * RENT_PER_RECORD)
}

#[inline]
fn pay(engine: &Engine, table: &TableState, rent: u64) -> bool {
    let account = &table.activity.account;
    match engine.policy {
        MergePolicy::Off => false,
        MergePolicy::Lazy | MergePolicy::Eager => true,
        MergePolicy::Dynamic if engine.errands.is_full() && account.sends_errands() => false,
        MergePolicy::Dynamic => account.rent.fetch_add(rent, Relaxed) + rent >= account.price(),
    }
}

/// Merges the start of a range that a query is reading, as far as the policy wants. Returns the
/// part that is now merged. Merging is optional, so it has no way to fail the query.
pub(crate) fn adapt(
    origin: &Origin,
    table: &TableState,
    range: &KeyRange,
    direction: Direction,
    pace: &mut Pace,
) -> Option<KeyRange> {
    let engine = origin.engine();
    let transaction = origin.transaction;
    let request = Request {
        table: table.id,
        range: range.clone(),
        direction,
        pages: pace.pages,
        transaction,
    };
    pace.pages = (pace.pages * 2).min(CHUNK_PAGES);
    let outcome = match engine.policy {
        MergePolicy::Dynamic => buy_step(engine, table, request),
        _ => engine
            .make_room()
            .and_then(|()| engine.merge_step(&request))
            .map(Some),
    };
    engine.schedule_upkeep();

    let counters = &table.activity.counters;
    let merged = match outcome {
        Ok(Some(Outcome::Nothing(merged))) => merged,
        Ok(Some(Outcome::Committed { range, .. })) => {
            origin.steps_caused.add(1);
            range
        }
        Ok(Some(Outcome::Latched(_))) => {
            counters.reads_beside_steps.add(1);
            tracing::debug!(table = &*table.name, "query goes on with the old pages");
            return None;
        }
        Ok(Some(Outcome::Locked(_)) | None) => return None,
        Err(error) => {
            note_failure(engine, table, &error);
            return None;
        }
    };
    // A step that was cut short on its way up has not reached a reader who is on the way down.
    let merged = merged.intersection(range);
    let touches_reader = direction == Direction::Forward || merged.high == range.high;
    (touches_reader && !merged.is_empty()).then_some(merged)
}

fn buy_step(engine: &Engine, table: &TableState, mut request: Request) -> Result<Option<Outcome>> {
    let account = &table.activity.account;
    // More steps than cores would only wait for each other.
    let is_crowded = engine.latches.shared_count() >= engine.limits.cores.max(2);
    if is_crowded || !account.buy() {
        return Ok(None);
    }
    let seen = account.contents_seen.swap(table.contents + 1, Relaxed);
    account
        .has_writers
        .store(seen != 0 && seen != table.contents + 1, Relaxed);
    request.pages = account.pages();
    if account.sends_errands() {
        // By the time it runs, the transaction's locks are a conflict like any other's.
        request.transaction = None;
        engine.send_errand(request);
        return Ok(None);
    }
    match engine.has_room()? {
        true => take_bought_step(engine, table, request),
        false => Ok(None),
    }
}

/// Unlike a query, an errand can wait for room.
pub(super) fn run_errand(engine: &Engine, request: Request) {
    let find = |version: &Version| version.catalog.table(request.table).cloned();
    let Some(table) = engine.versions.peek(find) else {
        return;
    };
    let outcome = engine
        .make_room()
        .and_then(|()| take_bought_step(engine, &table, request));
    if let Err(error) = outcome {
        note_failure(engine, &table, &error);
    }
    engine.schedule_upkeep();
}

fn note_failure(engine: &Engine, table: &TableState, error: &Error) {
    table.activity.counters.steps_failed.add(1);
    back_off(engine, table);
    tracing::warn!(table = &*table.name, %error, "merge step failed");
}

fn take_bought_step(
    engine: &Engine,
    table: &TableState,
    mut request: Request,
) -> Result<Option<Outcome>> {
    let account = &table.activity.account;
    if request.direction == Direction::Forward {
        let version = engine.versions.load();
        let Some(newest) = version.catalog.table(table.id) else {
            return Ok(None);
        };
        let start = nearby_start(&version.tree, newest, &request.range.low, request.pages)?;
        request.range = KeyRange {
            low: start.unwrap_or(request.range.low),
            high: None,
        };
    }
    let outcome = engine.merge_step(&request)?;
    match &outcome {
        Outcome::Nothing(_) => {}
        Outcome::Locked(_)
        | Outcome::Committed {
            was_cut_short: true,
            ..
        } => back_off(engine, table),
        Outcome::Latched(range) => {
            back_off(engine, table);
            let mut waiting = account.waiting.lock();
            if waiting.len() == MOST_WAITING_REQUESTS {
                waiting.remove(0);
            }
            waiting.push(range.clone());
        }
        Outcome::Committed { range, pages, .. } => {
            // A step that ran into a merged range gets half its change back.
            let unused_pages = (request.pages as u64).saturating_sub(*pages);
            account
                .rent
                .fetch_add(unused_pages * PRICE_PER_PAGE / 2, Relaxed);
            account
                .purchases
                .store(account.purchases.load(Relaxed).saturating_add(1), Relaxed);
            account
                .backoff
                .store(account.backoff.load(Relaxed).saturating_sub(1), Relaxed);
            serve_waiting(engine, table, range, request)?;
        }
    }
    Ok(Some(outcome))
}

/// Merges, as one step, what is left of the requests that a step has kept waiting.
fn serve_waiting(
    engine: &Engine,
    table: &TableState,
    merged: &KeyRange,
    mut request: Request,
) -> Result<()> {
    let mut waiting = table.activity.account.waiting.lock();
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
    if let Outcome::Committed { .. } = engine.merge_step(&request)? {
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

fn back_off(engine: &Engine, table: &TableState) {
    if engine.policy == MergePolicy::Dynamic {
        let backoff = &table.activity.account.backoff;
        backoff.store((backoff.load(Relaxed) + 1).min(MOST_BACKOFF), Relaxed);
        table.activity.counters.backoffs.add(1);
        tracing::debug!(table = &*table.name, "merging backs off");
    }
}
