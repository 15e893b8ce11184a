//! Merging on behalf of a query: paying for unmerged ranges, and taking the step that is due.

use pbtree_btree::{Direction, KeyRange};

use super::Origin;
use crate::Result;
use crate::engine::Engine;
use crate::merge::{Outcome, Request};
use crate::partition::TableState;
use crate::policy::{Costs, Effort, MOST_SHORT_QUERY_PAGES, MergePolicy, Pace};

/// Counts the searches that merging would have spared a range. Returns whether to call [`adapt`].
#[inline]
pub(super) fn pay_for_searches(
    engine: &Engine,
    table: &TableState,
    extra_searches: u64,
    start: Option<&[u8]>,
    pace: &mut Pace,
) -> bool {
    let is_repeated = || {
        // A range that is written between its reads would not stay merged.
        let seed = table.id.0 << 40 ^ table.contents;
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(start.unwrap_or_default(), seed);
        engine.settings().policy == MergePolicy::Dynamic
            && engine.merges().sightings().is_repeated(hash)
    };
    let effort = Effort::of_searches(extra_searches);
    *pace.is_repeat.get_or_insert_with(is_repeated) || pay_for_range(engine, table, effort, pace)
}

/// The same for any effort of a range.
#[inline]
pub(super) fn pay_for_range(
    engine: &Engine,
    table: &TableState,
    effort: Effort,
    pace: &mut Pace,
) -> bool {
    let (account, cores) = (&table.activity.account, engine.settings().limits.cores);
    pay(engine, table, |costs| {
        let work = (costs.of_range(effort), effort.records());
        account.rent_of_range(work, pace, cores, || table.live_run_records())
    })
}

/// The same for a point lookup.
#[inline]
pub(super) fn pay_for_lookup(
    engine: &Engine,
    table: &TableState,
    probes: u64,
    vain_searches: u64,
) -> bool {
    let account = &table.activity.account;
    pay(engine, table, |costs| {
        account.rent_of_lookup(costs.of_lookup(probes, vain_searches), table.newest_run.0)
    })
}

/// Counts what a table's recent records have cost a query, in case no commit comes to settle them.
#[inline]
pub(super) fn bear_recent(engine: &Engine, table: &TableState, merged_records: u64) {
    if table.activity.burden.add_query(merged_records) {
        engine.upkeep().send_settling();
    }
}

#[inline]
fn pay(engine: &Engine, table: &TableState, rent: impl FnOnce(&Costs) -> u64) -> bool {
    let (account, costs) = (&table.activity.account, engine.merges().costs());
    match engine.settings().policy {
        MergePolicy::Off => false,
        MergePolicy::Lazy | MergePolicy::Eager => true,
        MergePolicy::Dynamic
            if engine.upkeep().has_errands_enough() && account.is_next_step_large() =>
        {
            false
        }
        MergePolicy::Dynamic => account.pay(rent(costs), costs),
    }
}

/// Whether the next step that a short query pays for goes to the background.
#[inline]
pub(super) fn sends_errands(engine: &Engine, table: &TableState) -> bool {
    engine.settings().policy == MergePolicy::Dynamic && table.activity.account.is_next_step_large()
}

/// At the end of a short query, sends the step that is due to the background, if it is a large one.
/// Returns whether it is.
pub(super) fn send_large_step(
    origin: &Origin,
    table: &TableState,
    range: &KeyRange,
    direction: Direction,
) -> bool {
    let engine = origin.engine();
    let is_large = sends_errands(engine, table);
    if is_large && let Some(pages) = engine.merges().buy(table) {
        let request = Request::background(table.id, range.clone(), pages);
        engine.upkeep().send_errand(Request {
            direction,
            ..request
        });
    }
    is_large
}

/// Merges the start of a range that a query is reading, as far as the policy wants. Returns the
/// part that is now merged. Merging is optional, so it has no way to fail the query.
pub(super) fn adapt(
    origin: &Origin,
    table: &TableState,
    range: &KeyRange,
    direction: Direction,
    pace: &mut Pace,
) -> Option<KeyRange> {
    let engine = origin.engine();
    let request = Request {
        table: table.id,
        range: range.clone(),
        direction,
        pages: pace.next_pages(),
        transaction: origin.transaction,
        may_wait: false,
    };
    let outcome = match engine.settings().policy {
        MergePolicy::Dynamic => take_dynamic_step(engine, table, request, pace),
        _ => (engine.journal().make_room())
            .and_then(|()| engine.merges().step(&request))
            .map(Some),
    };
    engine.upkeep().after_step();

    let merged = match outcome {
        Ok(Some(Outcome::Nothing(merged))) => merged,
        Ok(Some(Outcome::Committed { range, .. })) => {
            origin.steps_caused.add(1);
            range
        }
        Ok(Some(Outcome::Latched(_))) => {
            table.activity.counters.reads_beside_steps.add(1);
            tracing::debug!(table = &*table.name, "query goes on with the old pages");
            return None;
        }
        Ok(Some(Outcome::Locked(_)) | None) => return None,
        Err(error) => {
            engine.merges().note_failure(table, &error);
            return None;
        }
    };
    // A step that was cut short on its way up has not reached a reader who is on the way down.
    let merged = merged.intersection(range);
    let touches_reader = direction == Direction::Forward || merged.high == range.high;
    (touches_reader && !merged.is_empty()).then_some(merged)
}

fn take_dynamic_step(
    engine: &Engine,
    table: &TableState,
    mut request: Request,
    pace: &Pace,
) -> Result<Option<Outcome>> {
    if pace.is_repeat == Some(true) {
        return engine
            .journal()
            .has_room()?
            .then(|| engine.merges().step(&request))
            .transpose();
    }
    if pace.is_short() && table.activity.account.is_next_step_large() {
        return Ok(None);
    }
    let Some(pages) = engine.merges().buy(table) else {
        return Ok(None);
    };
    // Another query may have made the step larger meanwhile.
    request.pages = if pace.is_short() {
        pages.min(MOST_SHORT_QUERY_PAGES)
    } else {
        pages
    };
    match engine.journal().has_room()? {
        true => engine.merges().take_bought_step(table, request),
        false => Ok(None),
    }
}
