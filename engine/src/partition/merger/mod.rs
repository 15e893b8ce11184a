//! Merging sorted inputs, of which the newest wins on equal keys.
//!
//! The inputs play a tournament in which each match keeps its loser. When the winner moves on, only
//! the matches on its own path are played again. A contender is one word, the first bytes of its key
//! above the number of its input, so a match is a minimum and a maximum, with no branch. Matches look
//! at whole keys only on a tie. A record that ties with a newer one all the way is marked as shadowed
//! there and then, so distinct keys pay nothing for the search for equal ones.
//!
//! Where inputs lie in dense leaves, a reader that goes on gets its records in [`stretch`]es.

mod folding;
mod stretch;

use std::cmp::Ordering;
use std::sync::Arc;

use pbtree_btree::{
    Cursor, Direction, Extent, KeyRange, Reserved, Tree, Value, common_prefix_len, compare_after,
    head_after,
};

use self::folding::{Folding, Output};
use self::stretch::Stretch;
use super::{PartitionId, TableState, Versions};
use crate::Result;
use crate::policy::Effort;

pub(crate) struct Merger {
    /// Newest first.
    inputs: Vec<Input>,
    /// The first winner, and then the loser of each match. Match `m` is fed by `2m` and `2m + 1`.
    places: Vec<Contender>,
    /// Bytes that all keys of the range share.
    shared: usize,
    /// All ones when the merge runs backward, which turns the order of heads around.
    flip: u64,
    /// The bits of a contender that name its input.
    input_mask: u64,
    /// The winner's input, once its record has been given.
    winner: Option<usize>,
    /// For the records passed so far, if the merger is to replace its inputs.
    extents: Option<ExtentChanges>,
    folding: Option<Box<Folding>>,
    /// While it has a current record, the tournament waits behind its last.
    stretch: Stretch,
    /// Since it was last taken. A stretch counts whole when it starts.
    pub effort: Effort,
}

/// What the commit of a merge must do about large values.
#[derive(Default)]
pub(crate) struct ExtentChanges {
    pub(super) freed: Vec<Extent>,
    pub(super) written: Vec<(Reserved, Extent)>,
}

impl ExtentChanges {
    pub fn append(&mut self, mut other: Self) {
        self.freed.append(&mut other.freed);
        self.written.append(&mut other.written);
    }
}

/// What a merge writes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Target {
    /// A run, beneath which operands may have more to combine with.
    Run,
    Final,
}

struct Input {
    cursor: Cursor,
    state: State,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Live,
    /// A newer input has the same key.
    Shadowed,
    Done,
}

type Contender = u64;

impl Merger {
    /// Merges cursors, newest first, over one range.
    pub fn new(
        cursors: impl IntoIterator<Item = pbtree_btree::Result<Cursor>>,
        range: &KeyRange,
        way: Direction,
    ) -> Result<Self> {
        let cursors = cursors.into_iter();
        let mut inputs = Vec::with_capacity(cursors.size_hint().0);
        for cursor in cursors {
            let mut cursor = cursor?;
            if cursor.advance()? {
                cursor.prefetch();
                inputs.push(Input {
                    cursor,
                    state: State::Live,
                });
            }
        }
        let mut merger = Self {
            places: vec![Contender::default(); inputs.len()],
            input_mask: inputs.len().next_power_of_two() as u64 - 1,
            stretch: Stretch::new(),
            effort: Effort::default(),
            inputs,
            shared: range
                .high
                .as_ref()
                .map_or(0, |high| common_prefix_len(&range.low, high)),
            flip: if way == Direction::Backward {
                u64::MAX
            } else {
                0
            },
            winner: None,
            extents: None,
            folding: None,
        };
        if !merger.inputs.is_empty() {
            merger.start_tournament();
        }
        Ok(merger)
    }

    /// A forward merge of partitions that is to replace them, and so must free what it leaves out.
    pub fn replacing(
        versions: &Arc<Versions>,
        (tree, table): (&Tree, &TableState),
        partitions: &[PartitionId],
        range: &KeyRange,
        target: Target,
    ) -> Result<Self> {
        let cursors = partitions
            .iter()
            .map(|&it| tree.cursor(it, range, Direction::Forward));
        let mut merger = Self::new(cursors, range, Direction::Forward)?;
        let is_final = target == Target::Final;
        let output = || Output {
            versions: Arc::clone(versions),
            reserved: versions.store().reserve(),
            packing: table.owner().packing,
            is_final,
            beneath: Some(table.final_partition).filter(|it| is_final && !partitions.contains(it)),
        };
        merger.extents = Some(ExtentChanges::default());
        Ok(merger.with_folding(
            (table.options.combine).map(|rule| Folding::new(rule, tree, Some(output()))),
        ))
    }

    /// The changes for the records before the current one, or for all once there is none.
    pub fn take_extent_changes(&mut self) -> ExtentChanges {
        self.extents.take().unwrap_or_default()
    }

    /// The inputs that had any record.
    pub fn width(&self) -> usize {
        self.inputs.len()
    }

    /// Moves to the next key, and returns whether there is one. Anti-matter counts as a record.
    #[inline(always)]
    pub fn advance(&mut self) -> Result<bool> {
        if self.stretch.has_next() {
            self.stretch.next();
            return Ok(true);
        }
        self.effort.one_by_one += 1;
        self.stretch.end();
        if self.folding.is_some() {
            return self.advance_folding();
        }
        let has_moved = self.advance_newest()?;
        if has_moved && self.stretch.count_down() {
            self.start_stretch(None);
        }
        Ok(has_moved)
    }

    /// Whether the records of its effort have all been given.
    #[inline]
    pub fn has_given_all(&self) -> bool {
        !self.stretch.has_next()
    }

    /// Whether the next record is a plain value, and [at hand](Self::next_at_hand).
    #[inline(always)]
    pub fn has_next_at_hand(&self) -> bool {
        self.stretch.has_next_value()
    }

    /// Moves to that record, and returns its key and value.
    #[inline(always)]
    pub fn next_at_hand(&mut self) -> (&[u8], &[u8]) {
        let (key, value) = self.stretch.next();
        (key, value.bytes)
    }

    #[inline(always)]
    fn advance_newest(&mut self) -> Result<bool> {
        let Some(mut index) = self.winner else {
            self.winner = self.places.first().map(|&first| self.input_of(first));
            return Ok(self.winner.is_some());
        };
        loop {
            index = self.replace_winner(index)?;
            self.winner = Some(index);
            let winner = &mut self.inputs[index];
            if winner.state != State::Shadowed {
                return Ok(winner.state == State::Live);
            }
            winner.state = State::Live;
            if let Some(extents) = &mut self.extents {
                extents.freed.extend(winner.cursor.record().1.extent());
            }
        }
    }

    /// The record that the last successful advance reached.
    #[inline(always)]
    pub fn record(&self) -> (&[u8], Value<'_>) {
        if let Some(record) = self.stretch.record() {
            return record;
        }
        match &self.folding {
            Some(folding) if folding.is_current => (&folding.key, folding.fold.record()),
            _ => self.inputs[self.winner.unwrap_or(0)].cursor.record(),
        }
    }

    /// Moves the winner's input on, and returns the input that wins next.
    #[inline(always)]
    fn replace_winner(&mut self, index: usize) -> Result<usize> {
        let input = &mut self.inputs[index];
        if !input.cursor.advance()? {
            input.state = State::Done;
        }
        input.cursor.prefetch();
        let mut winner = self.contender(index);
        let mut place = (index + self.places.len()) / 2;
        while place > 0 {
            let loser;
            (winner, loser) = self.play(winner, self.places[place]);
            self.places[place] = loser;
            place /= 2;
        }
        Ok(self.input_of(winner))
    }

    fn start_tournament(&mut self) {
        self.places[0] = self.play_all(1);
        self.winner = None;
    }

    /// Plays the match at `place` and all below it, and returns its winner.
    fn play_all(&mut self, place: usize) -> Contender {
        if let Some(input) = place.checked_sub(self.inputs.len()) {
            return self.contender(input);
        }
        let (left, right) = (self.play_all(2 * place), self.play_all(2 * place + 1));
        let (winner, loser) = self.play(left, right);
        self.places[place] = loser;
        winner
    }

    #[inline(always)]
    fn contender(&self, index: usize) -> Contender {
        let input = &self.inputs[index];
        let head = match input.state {
            State::Done => u64::MAX,
            _ => head_after(input.cursor.key(), self.shared) ^ self.flip,
        };
        head & !self.input_mask | index as u64
    }

    #[inline(always)]
    fn input_of(&self, contender: Contender) -> usize {
        (contender & self.input_mask) as usize
    }

    /// The winner and the loser.
    #[inline(always)]
    fn play(&mut self, one: Contender, other: Contender) -> (Contender, Contender) {
        if one ^ other > self.input_mask {
            (one.min(other), one.max(other))
        } else if self.wins_tie(self.input_of(one), self.input_of(other)) {
            (one, other)
        } else {
            (other, one)
        }
    }

    #[inline(never)]
    fn wins_tie(&mut self, one: usize, other: usize) -> bool {
        let (a, b) = (&self.inputs[one], &self.inputs[other]);
        if a.state == State::Done || b.state == State::Done {
            return b.state == State::Done;
        }
        match compare_after(a.cursor.key(), b.cursor.key(), self.shared) {
            Ordering::Equal => {
                self.inputs[one.max(other)].state = State::Shadowed;
                one < other
            }
            order => order.is_lt() == (self.flip == 0),
        }
    }
}
