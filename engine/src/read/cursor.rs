//! The borrowing cursor.

use std::fmt;

use pbtree_btree::{Direction, Key, KeyRange, Kind};
use pbtree_storage::Process;

use super::{View, Walk};
use crate::partition::check_joined;
use crate::{Error, Place, Result};

/// A cursor over one snapshot of a range, from [`Reader::scan`](crate::Reader::scan). It lends out
/// records, mostly as they lie in the file, and makes no allocation for each.
///
/// [`next`](Self::next) and [`prev`](Self::prev) give the neighbours of the record that was given
/// last. On a new cursor they give the first and the last record. A cursor that has run off one
/// end comes back with the record at that end. A step that fails with [`Error::LockTimeout`] can be
/// repeated. After any other error it gives only errors, until a [`seek`](Self::seek).
///
/// ```
/// # let table = pbtree::Database::in_memory()?.table("letters")?;
/// for key in ["a", "b", "c"] {
///     table.put(key, key.to_uppercase())?;
/// }
/// let mut cursor = table.scan(..)?;
/// cursor.seek("b")?;
/// assert_eq!(cursor.next()?, Some((&b"b"[..], &b"B"[..])));
/// assert_eq!(cursor.prev()?, Some((&b"a"[..], &b"A"[..])));
/// assert_eq!(cursor.prev()?, None);
/// # Ok::<(), pbtree::Error>(())
/// ```
pub struct Cursor {
    position: Position,
    range: KeyRange,
    /// The current value, if it lies in an extent.
    large_value: Vec<u8>,
    /// The last that was allowed to read. In a writer's forked child even the current leaf may be gone.
    process: Process,
    escort: Option<Box<dyn Escort>>,
    walk: Walk,
}

/// Takes a cursor's first steps for it, as a transaction must that locks what is read.
pub(crate) trait Escort: Send + Sync {
    /// Advances a walk that stands at the start of `ahead`.
    fn advance(&mut self, walk: &mut Walk, ahead: &KeyRange) -> Result<bool>;

    fn is_needed(&self) -> bool;

    fn twin(&self) -> Box<dyn Escort>;
}

enum Position {
    /// At both ends of the range at once.
    New,
    /// On the walk's record.
    Walking(Direction),
    /// The same, but the next step is the escort's.
    Escorted(Direction),
    /// In the gap just below a key. No key stands for the end.
    Before(Option<Key>),
    /// An error has left the walk at no known place.
    Lost,
}

impl Cursor {
    #[inline]
    pub(crate) fn new(view: View, range: KeyRange) -> Self {
        let walk = Walk::new(view, KeyRange::default(), Direction::Forward);
        Self {
            position: Position::New,
            range,
            large_value: Vec::new(),
            process: Process::current(),
            escort: None,
            walk,
        }
    }

    pub(crate) fn with_escort(self, escort: Option<Box<dyn Escort>>) -> Self {
        Self { escort, ..self }
    }

    /// Moves to the next record, and returns its key and value.
    #[inline(always)]
    #[allow(
        clippy::should_implement_trait,
        reason = "an iterator cannot lend from itself"
    )]
    pub fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.step(Direction::Forward)
    }

    /// Moves to the record before, and returns its key and value.
    #[inline(always)]
    pub fn prev(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        self.step(Direction::Backward)
    }

    /// Moves to the gap just below `key`: [`next`](Self::next) then gives the first record of the
    /// range that is not below it, and [`prev`](Self::prev) the last one that is.
    pub fn seek(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        use std::ops::Bound::{Included, Unbounded};
        self.position = Position::Before(Some(
            KeyRange::between(Included(key.as_ref()), Unbounded).low,
        ));
        Ok(())
    }

    #[inline(always)]
    pub(super) fn step(&mut self, direction: Direction) -> Result<Option<(&[u8], &[u8])>> {
        let may_go_on = self.is_walking(direction) && self.process.is_current();
        if may_go_on && self.walk.has_next_at_hand() {
            return Ok(Some(self.walk.next_at_hand()));
        }
        let has_moved = (may_go_on && self.walk.advance_in_leaf()) || self.advance(direction)?;
        if !has_moved {
            return Ok(None);
        }
        if self.walk.kind() != Kind::Inline {
            return self.read_large_value().map(Some);
        }
        let (key, value) = self.walk.record();
        Ok(Some((key, value.bytes)))
    }

    /// The next key in either direction, for the Python package. It is not stable.
    #[doc(hidden)]
    pub fn next_key(&mut self, is_reversed: bool) -> Result<Option<&[u8]>> {
        self.step_to_key(if is_reversed {
            Direction::Backward
        } else {
            Direction::Forward
        })
    }

    /// A step that reads no large value and folds no operand. Only such steps may follow it.
    pub(crate) fn step_to_key(&mut self, direction: Direction) -> Result<Option<&[u8]>> {
        self.walk.needs_values = false;
        Ok(self.advance(direction)?.then(|| self.walk.record().0))
    }

    #[inline(never)]
    fn advance(&mut self, direction: Direction) -> Result<bool> {
        if !self.process.is_current() {
            self.walk.view.origin.engine().versions().check_process()?;
            self.process = Process::current();
        }
        let has_moved = if self.escort.is_some() {
            self.advance_escorted(direction)
        } else {
            if !self.is_walking(direction) {
                self.start_walk(direction)?;
            }
            self.walk.advance()
        };
        match (&has_moved, direction) {
            (Ok(true), _) => {}
            (Ok(false), Direction::Forward) => self.position = Position::Before(None),
            (Ok(false), Direction::Backward) => self.position = Position::Before(Some(Key::new())),
            (Err(Error::LockTimeout), _) => {}
            (Err(_), _) => self.position = Position::Lost,
        }
        has_moved
    }

    fn advance_escorted(&mut self, direction: Direction) -> Result<bool> {
        let (ahead, is_new) = (
            self.ahead(direction),
            matches!(self.position, Position::New),
        );
        if !matches!(self.position, Position::Escorted(way) if way == direction) {
            self.start_walk(direction)?;
        }
        let escorted = (self.escort.as_mut()).map(|it| it.advance(&mut self.walk, &ahead));
        self.position = match self.escort.take_if(|it| !it.is_needed()) {
            Some(_) => Position::Walking(direction),
            None => Position::Escorted(direction),
        };
        if let Some(Err(Error::LockTimeout)) = escorted {
            self.position = match direction {
                _ if is_new => Position::New,
                Direction::Forward => Position::Before(Some(ahead.low)),
                Direction::Backward => Position::Before(ahead.high),
            };
        }
        escorted.unwrap_or(Ok(false))
    }

    #[inline(always)]
    fn is_walking(&self, direction: Direction) -> bool {
        matches!(self.position, Position::Walking(way) if way == direction)
    }

    #[inline(never)]
    fn start_walk(&mut self, direction: Direction) -> Result<()> {
        if matches!(self.position, Position::Lost) {
            let cause = "the cursor lost its place in an earlier error, and needs a seek";
            return Err(std::io::Error::other(cause).into());
        }
        self.walk.restart(self.ahead(direction), direction);
        self.position = Position::Walking(direction);
        Ok(())
    }

    /// The part of the range that lies ahead.
    fn ahead(&self, direction: Direction) -> KeyRange {
        let mut ahead = self.range.clone();
        match (&self.position, direction) {
            (Position::New | Position::Lost, _) | (Position::Before(None), Direction::Backward) => {
            }
            (Position::Walking(_) | Position::Escorted(_), _) => {
                ahead.skip_key(self.walk.record().0, direction);
            }
            (Position::Before(Some(key)), Direction::Forward) => ahead.start_at(key),
            (Position::Before(Some(key)), Direction::Backward) => ahead.end_at(key),
            (Position::Before(None), Direction::Forward) => ahead.end_at(&[]),
        }
        ahead
    }

    #[cold]
    fn read_large_value(&mut self) -> Result<(&[u8], &[u8])> {
        let (key, value) = self.walk.record();
        let Some(extent) = value.extent() else {
            self.position = Position::Lost;
            return Err(Error::stray_operand(Place::Catalog));
        };
        let read = (self.walk.view.version.tree).read_extent(&extent, &mut self.large_value);
        (read.map_err(Into::into))
            .and_then(|()| check_joined(key, &self.large_value))
            .inspect_err(|_| self.position = Position::Lost)?;
        Ok((key, &self.large_value))
    }

    /// A new cursor on the same contents and range.
    pub(super) fn twin(&self) -> Self {
        let mut twin = Self::new(self.walk.view.clone(), self.range.clone());
        twin.process = self.process;
        twin.escort = self.escort.as_ref().map(|it| it.twin());
        twin
    }

    /// Takes the current value, without a copy if it was read from an extent.
    pub(super) fn take_large_value(&mut self) -> Vec<u8> {
        match self.walk.kind() {
            Kind::Extent => std::mem::take(&mut self.large_value),
            _ => self.walk.record().1.bytes.to_vec(),
        }
    }
}

impl fmt::Debug for Cursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Cursor")
            .field("table", &self.walk.view.origin.name)
            .finish_non_exhaustive()
    }
}
