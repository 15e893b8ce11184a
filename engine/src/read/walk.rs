//! Reading a range in one direction, and merging it on the way.
//!
//! A walk goes in *legs*, each with one fixed set of live partitions. Before a leg that has more
//! than one, the merge policy gets its chance. So merging keeps pace with the reader.
//!
//! ```text
//! table of contents   |    merged    |            unmerged            |  merged
//! legs                |    final     | step, final | step, final | …  |  final      Lazy
//!                     |    final     |    merger of runs and final    |  final      Off
//! ```

use std::sync::Arc;

use pbtree_btree::{self as btree, Direction, KeyRange, Kind, Value};

use super::{View, adapt};
use crate::Result;

use crate::partition::{Merger, Partitions, Recent};
use crate::policy::{Effort, Pace, SHORT_QUERY_RECORDS};

/// How many records a merger gives before the policy is asked again.
const RECORDS_PER_REVIEW: u64 = SHORT_QUERY_RECORDS;

/// A reader that passes this many deleted records in a row spares later ones all but the first few.
const DELETED_WORTH_NOTING: u64 = 256;
const DELETED_BEFORE_A_GAP: u64 = 8;

pub(crate) struct Walk {
    leg: Leg,
    /// What lies beyond the current leg.
    rest: KeyRange,
    direction: Direction,
    pace: Pace,
    passed_markers: u64,
    /// Whether it has passed deleted records, one by one or as a gap.
    has_passed_deleted: bool,
    /// The last leg after which a step was paid for.
    owed: Option<Box<KeyRange>>,
    /// Without this, operands stay unfolded, and only keys may be read.
    pub needs_values: bool,
    /// Last, since it keeps the database open.
    pub view: View,
}

#[expect(
    clippy::large_enum_variant,
    reason = "a short read of merged data allocates nothing"
)]
// A tag of its own takes fewer instructions to read, for each record.
#[repr(u8)]
enum Leg {
    None,
    /// Only the final partition, which holds no anti-matter.
    Merged(btree::Cursor),
    Unmerged(Box<UnmergedLeg>),
}

struct UnmergedLeg {
    merger: Merger,
    range: KeyRange,
    /// Whether a merge could spare the reader work here.
    could_gain: bool,
    has_recent: bool,
}

impl UnmergedLeg {
    #[inline(always)]
    fn is_due_for_review(&self) -> bool {
        self.merger.effort.records() >= RECORDS_PER_REVIEW && self.merger.has_given_all()
    }
}

/// The next leg, before it is opened.
struct Route {
    range: KeyRange,
    /// The number of a transaction's layers that show.
    layers: usize,
    has_recent: bool,
    /// Whether it took a search of the delta to learn that only the final partition is needed.
    has_spared_delta: bool,
    /// The table's live partitions, unless a transaction has deleted the range.
    partitions: Partitions,
}

impl Route {
    fn is_final_only(&self) -> bool {
        !self.has_overlay() && self.partitions.len() == 1
    }

    fn is_vacant(&self) -> bool {
        !self.has_overlay() && self.partitions.is_empty()
    }

    fn has_overlay(&self) -> bool {
        self.layers > 0 || self.has_recent
    }
}

impl Walk {
    #[inline]
    pub fn new(view: View, range: KeyRange, direction: Direction) -> Self {
        Self {
            leg: Leg::None,
            rest: range,
            direction,
            pace: Pace::default(),
            passed_markers: 0,
            has_passed_deleted: false,
            owed: None,
            needs_values: true,
            view,
        }
    }

    /// Starts again, on the same contents.
    pub fn restart(&mut self, range: KeyRange, direction: Direction) {
        self.finish();
        (self.rest, self.direction, self.pace) = (range, direction, Pace::default());
    }

    /// If a commit has changed the table, starts again on the new contents. Returns whether it did.
    pub fn catch_up(&mut self, range: &KeyRange) -> bool {
        let is_stale = !self.view.has_newest_contents();
        if is_stale {
            self.restart(range.clone(), self.direction);
            self.view.version = self.view.origin.engine().versions().load();
        }
        is_stale
    }

    /// How much anti-matter it has passed since the last call.
    pub fn take_passed_markers(&mut self) -> u64 {
        std::mem::take(&mut self.passed_markers)
    }

    /// Whether the next record is a plain value that takes no more than an index to find.
    #[inline(always)]
    pub fn has_next_at_hand(&self) -> bool {
        match &self.leg {
            Leg::Merged(cursor) => cursor.has_next_at_hand(),
            Leg::Unmerged(leg) => leg.merger.has_next_at_hand(),
            Leg::None => false,
        }
    }

    /// Moves to that record, and returns its key and value.
    #[inline(always)]
    pub fn next_at_hand(&mut self) -> (&[u8], &[u8]) {
        match &mut self.leg {
            Leg::Merged(cursor) => cursor.next_at_hand(),
            Leg::Unmerged(leg) => leg.merger.next_at_hand(),
            Leg::None => (&[], &[]),
        }
    }

    /// Moves to the next record if that is a matter of one index, as it nearly always is.
    #[inline(always)]
    pub fn advance_in_leaf(&mut self) -> bool {
        match &mut self.leg {
            Leg::Merged(cursor) => cursor.advance_in_leaf(),
            _ => false,
        }
    }

    /// Moves to the next record, and returns whether there is one.
    #[inline]
    pub fn advance(&mut self) -> Result<bool> {
        let has_moved = self.step()?;
        match has_moved && self.kind() == Kind::Marker {
            true => self.pass_deleted(),
            false => Ok(has_moved),
        }
    }

    /// Moves from anti-matter to the next record, and returns whether there is one.
    #[inline(never)]
    fn pass_deleted(&mut self) -> Result<bool> {
        let (mut deleted, mut gap) = (0, None);
        let has_moved = loop {
            deleted += 1;
            if deleted == DELETED_BEFORE_A_GAP {
                gap = Some(self.ahead());
            }
            let has_moved = self.step()?;
            if !has_moved || self.kind() != Kind::Marker {
                break has_moved;
            }
        };
        self.passed_markers += deleted;
        self.has_passed_deleted = true;
        if let Some((gap, table)) = gap.zip(self.view.table())
            && deleted >= DELETED_WORTH_NOTING
            && self.view.layers.is_empty()
        {
            let gap = self.way_before(&gap, has_moved);
            table.activity.gaps.note(table.contents, gap);
        }
        Ok(has_moved)
    }

    /// The part of `ahead` that lies before the current record, or all of it if there is none.
    pub fn way_before(&self, ahead: &KeyRange, has_record: bool) -> KeyRange {
        let mut way = ahead.clone();
        match self.direction {
            _ if !has_record => {}
            Direction::Forward => way.end_at(self.record().0),
            Direction::Backward => way.start_at(&KeyRange::after(self.record().0)),
        }
        way
    }

    /// The same with the record, which lies in `ahead`.
    #[inline]
    pub fn way_through(&self, ahead: &KeyRange, has_record: bool) -> KeyRange {
        match self.direction {
            _ if !has_record => ahead.clone(),
            Direction::Forward => KeyRange::inclusive(&ahead.low, self.record().0),
            Direction::Backward => KeyRange::new(self.record().0, ahead.high.as_deref()),
        }
    }

    /// Spares the next reader the deleted records at an end of the table, if this one has passed any
    /// on its way from the start of `ahead`.
    #[inline]
    pub fn note_end(&mut self, ahead: &KeyRange, has_record: bool) {
        if !std::mem::take(&mut self.has_passed_deleted) {
            return;
        }
        let vacant = self.way_before(ahead, has_record);
        if vacant.entry(self.direction).is_none_or(<[u8]>::is_empty)
            && !vacant.is_empty()
            && self.view.layers.is_empty()
            && let Some(table) = self.view.table()
        {
            table.activity.gaps.note(table.contents, vacant);
        }
    }

    /// All that lies beyond the current record of an unmerged leg.
    fn ahead(&self) -> KeyRange {
        let mut ahead = match &self.leg {
            Leg::Unmerged(leg) if self.rest.is_empty() => leg.range.clone(),
            Leg::Unmerged(leg) => leg.range.hull(&self.rest),
            _ => self.rest.clone(),
        };
        ahead.skip_key(self.record().0, self.direction);
        ahead
    }

    /// As [`advance`](Self::advance), where anti-matter counts as a record.
    #[inline(always)]
    fn step(&mut self) -> Result<bool> {
        loop {
            let has_moved = match &mut self.leg {
                Leg::None => false,
                Leg::Merged(cursor) => cursor.advance()?,
                Leg::Unmerged(leg) if leg.is_due_for_review() => {
                    self.review()?;
                    continue;
                }
                Leg::Unmerged(leg) => leg.merger.advance()?,
            };
            if has_moved {
                return Ok(true);
            }
            self.end_leg();
            let Some(route) = self.next_route()? else {
                return Ok(false);
            };
            self.open(route)?;
        }
    }

    /// The record that the last successful advance reached.
    #[inline(always)]
    pub fn record(&self) -> (&[u8], Value<'_>) {
        match &self.leg {
            Leg::Merged(cursor) => cursor.record(),
            Leg::Unmerged(leg) => leg.merger.record(),
            Leg::None => (&[], Value::MARKER),
        }
    }

    /// The kind of that record's value.
    #[inline(always)]
    pub fn kind(&self) -> Kind {
        match &self.leg {
            Leg::Merged(cursor) => cursor.kind(),
            _ => self.record().1.kind,
        }
    }

    /// Counts the records of a walk that has not started.
    pub fn count(mut self) -> Result<u64> {
        let mut total = 0u64;
        while let Some(route) = self.next_route()? {
            total += self.count_route(route)?;
        }
        Ok(total)
    }

    fn count_route(&mut self, mut route: Route) -> Result<u64> {
        let tree = self.view.version.tree.clone();
        let merged = route
            .partitions
            .last()
            .map(|&it| tree.count(it, &route.range))
            .transpose()?;
        let mut total = merged.unwrap_or(0);
        // The tree counts the final partition. Each other record then corrects that count.
        let final_partition = route.partitions.pop().filter(|_| total > 0);
        self.note_searches(route.partitions.len() + 1);
        if route.has_overlay() || !route.partitions.is_empty() {
            let (mut merger, mut records) = (self.merger(&route)?, 0);
            while merger.advance()? {
                if records % (1 << 16) == 0 {
                    crate::work::stop::check()?;
                }
                let (key, value) = merger.record();
                let replaced = final_partition
                    .map(|it| tree.get(it, key, |_| ()))
                    .transpose()?
                    .flatten();
                total = (total + u64::from(value.kind != Kind::Marker))
                    .saturating_sub(replaced.is_some().into());
                records += 1;
            }
            if !route.partitions.is_empty() {
                // Each record has cost a search too, so none was cheap.
                let effort = Effort {
                    one_by_one: records,
                    ..Effort::default()
                };
                self.pay_for_leg(&route.range, effort);
            }
        }
        self.rest.skip(&route.range, self.direction);
        Ok(total)
    }

    /// Finds the next leg, after any merge that the policy wants there.
    #[inline(never)]
    fn next_route(&mut self) -> Result<Option<Route>> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        let mut route = self.route(self.rest.clone())?;
        while route.is_vacant() {
            self.has_passed_deleted = true;
            self.rest.skip(&route.range, self.direction);
            if self.rest.is_empty() {
                return Ok(None);
            }
            route = self.route(self.rest.clone())?;
        }
        if route.partitions.len() > 1 {
            self.pace.note_going_on();
            if self.view.follow_merges() {
                route = self.route(self.rest.clone())?;
            }
        }
        if route.partitions.len() > 1
            && let Some(table) = self.view.table().cloned()
            && adapt::pay_for_searches(
                self.view.origin.engine(),
                &table,
                route.partitions.len() as u64 - 1,
                route.range.entry(self.direction),
                &mut self.pace,
            )
            && let Some(merged) = self.adapt(&route.range)
        {
            route = self.route(merged)?;
        } else if route.has_spared_delta
            && (self.view.table())
                .is_some_and(|it| adapt::sends_errands(self.view.origin.engine(), it))
        {
            // Few reads meet the last records of a delta, but all search it.
            self.pay_for_leg(&self.rest.clone(), Effort::of_searches(1));
        }
        Ok(Some(route))
    }

    /// Lets the policy merge the start of a range. Returns the part that is now merged.
    fn adapt(&mut self, range: &KeyRange) -> Option<KeyRange> {
        let table = Arc::clone(self.view.table()?);
        let merged = adapt::adapt(
            &self.view.origin,
            &table,
            range,
            self.direction,
            &mut self.pace,
        )?;
        self.view.follow_merges();
        Some(merged)
    }

    #[inline]
    fn route(&self, mut range: KeyRange) -> Result<Route> {
        let (layers, shows_table) = self.view.visible_layers(&mut range, self.direction);
        let (mut partitions, mut has_spared_delta) = (Partitions::new(), false);
        match self.view.table().filter(|_| shows_table) {
            Some(table) if table.is_merged() && table.recent.is_none() => {
                partitions.push(table.final_partition)
            }
            Some(table)
                if (table.activity.gaps).cut(table.contents, &mut range, self.direction) => {}
            Some(table) if table.is_merged() => partitions.push(table.final_partition),
            Some(table) => {
                let tree = &self.view.version.tree;
                let mut segment = table.segment(tree, &range, self.direction)?;
                partitions = table.live_partitions(&segment);
                // Beside runs, a second leg would cost a search of each.
                let needs_delta = match partitions[..] {
                    [first, _] if first == table.delta => {
                        let mut delta = tree.cursor(first, &segment.range, self.direction)?;
                        delta.advance()?
                            && cut_before(delta.record(), &mut segment.range, self.direction)
                    }
                    [first, ..] => first != table.delta || tree.count(first, &segment.range)? > 0,
                    [] => true,
                };
                if !needs_delta {
                    partitions.remove(0);
                    has_spared_delta = partitions.len() == 1;
                }
                std::mem::swap(&mut range, &mut segment.range);
            }
            None => {}
        }
        let recent = self.recent().filter(|_| !partitions.is_empty());
        let first = recent.and_then(|it| it.records().first(&range, self.direction));
        let has_recent = first.is_some_and(|it| cut_before(it, &mut range, self.direction));
        Ok(Route {
            has_recent,
            has_spared_delta,
            range,
            layers: layers.len(),
            partitions,
        })
    }

    #[inline(never)]
    fn open(&mut self, route: Route) -> Result<()> {
        self.note_searches(route.partitions.len());
        if route.is_final_only() {
            let tree = &self.view.version.tree;
            self.leg =
                Leg::Merged(tree.cursor(route.partitions[0], &route.range, self.direction)?);
            self.rest.skip(&route.range, self.direction);
        } else {
            let rule = self.view.origin.rule().filter(|_| self.needs_values);
            let merger = self
                .merger(&route)?
                .combining(rule, &self.view.version.tree);
            let could_gain = route.partitions.len() > 1;
            self.rest.skip(&route.range, self.direction);
            self.leg = Leg::Unmerged(Box::new(UnmergedLeg {
                merger,
                range: route.range,
                could_gain,
                has_recent: route.has_recent,
            }));
        }
        Ok(())
    }

    fn merger(&self, route: &Route) -> Result<Merger> {
        let layers = self.view.layers.iter().rev().take(route.layers);
        let (tree, range, way) = (&self.view.version.tree, &route.range, self.direction);
        let recent = self.recent().filter(|_| route.has_recent);
        let above = (layers.map(|it| it.tree.cursor(it.partition, range, way)))
            .chain(recent.map(|it| Ok(it.records().cursor(tree, range, way))));
        let beneath = tree.cursors(&route.partitions, range, way)?;
        Merger::new(above.chain(beneath), range, way)
    }

    /// In a long unmerged leg, gives the policy the chance to merge what lies ahead.
    #[cold]
    fn review(&mut self) -> Result<()> {
        let Leg::Unmerged(leg) = &mut self.leg else {
            return Ok(());
        };
        let (effort, could_gain) = (std::mem::take(&mut leg.merger.effort), leg.could_gain);
        let key = leg.merger.record().0;
        let mut ahead = leg.range.clone();
        ahead.skip_key(key, self.direction);
        let is_paid = could_gain && self.pay_for(effort);
        self.pace.note_going_on();
        if is_paid
            && !ahead.is_empty()
            && let Some(merged) = self.adapt(&ahead)
        {
            self.rest = self.ahead();
            self.leg = Leg::None;
            let route = self.route(merged)?;
            self.open(route)?;
        }
        Ok(())
    }

    #[inline]
    fn end_leg(&mut self) {
        let Leg::Unmerged(leg) = std::mem::replace(&mut self.leg, Leg::None) else {
            return;
        };
        if leg.has_recent
            && let Some(table) = self.view.table()
        {
            adapt::bear_recent(
                self.view.origin.engine(),
                table,
                leg.merger.effort.records(),
            );
        }
        if leg.could_gain {
            let effort = Some(leg.merger.effort).filter(|_| leg.merger.width() > 1);
            self.pay_for_leg(&leg.range, effort.unwrap_or_default());
        }
    }

    /// Only now is it known whether the query was short.
    #[inline]
    fn finish(&mut self) {
        self.end_leg();
        if let Some(range) = self.owed.take()
            && self.pace.is_short()
            && let Some(table) = self.view.table()
        {
            adapt::send_large_step(&self.view.origin, table, &range, self.direction);
        }
    }

    fn pay_for_leg(&mut self, range: &KeyRange, effort: Effort) {
        if self.pay_for(effort) {
            self.owed = Some(Box::new(range.clone()));
        }
    }

    fn pay_for(&mut self, effort: Effort) -> bool {
        self.pace.note_records(effort.records());
        let engine = self.view.origin.engine();
        self.view
            .table()
            .is_some_and(|table| adapt::pay_for_range(engine, table, effort, &mut self.pace))
    }

    #[inline]
    fn recent(&self) -> Option<&Recent> {
        self.view.table()?.recent.as_ref()
    }

    #[inline]
    fn note_searches(&self, partitions: usize) {
        if let Some(table) = self.view.table() {
            table
                .activity
                .counters
                .partitions_read
                .add(partitions as u64);
        }
    }
}

/// Returns whether a reader of `range` needs a small partition, given its first record there. Most
/// readers stop early, so this ends the range before that record if there is room for it.
#[inline]
fn cut_before(
    (key, value): (&[u8], Value<'_>),
    range: &mut KeyRange,
    direction: Direction,
) -> bool {
    let mut before = range.clone();
    match direction {
        Direction::Forward => before.end_at(key),
        Direction::Backward => before.start_at(&KeyRange::after(key)),
    }
    // Anti-matter is mostly met at the head of a queue, where nothing comes before it.
    let is_needed = before.is_empty() || value.kind == Kind::Marker;
    if !is_needed {
        *range = before;
    }
    is_needed
}

impl Drop for Walk {
    #[inline]
    fn drop(&mut self) {
        self.finish();
    }
}
