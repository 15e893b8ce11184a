//! Finding the record that a pop takes. Pops that follow each other read ever further ahead.

use std::collections::VecDeque;
use std::sync::Arc;

use pbtree_btree::{Direction, Key, KeyRange, Kind};

use super::{Origin, View, Walk, own_value};
use crate::Result;
use crate::partition::{End, Held, Outlook};

const MOST_RECORDS_AHEAD: usize = 64;
const MOST_BYTES_AHEAD: usize = 4096;

/// The first record from one end of a table.
pub(crate) struct First {
    pub key: Key,
    pub value: Held,
    /// The table's count of contents when it was the first.
    pub contents: u64,
    /// The anti-matter that was passed to reach it.
    pub passed_markers: u64,
}

impl First {
    /// It holds no version, which would keep back the pages that a commit sets free on a full disk.
    #[inline]
    pub fn find(origin: &Arc<Origin>, direction: Direction) -> Result<Option<Self>> {
        let (contents, outlook) = origin.engine().versions().peek(|version| -> Result<_> {
            let table = origin.table_in(version)?;
            Ok((
                table.contents,
                table.activity.ends.look(table.contents, direction),
            ))
        })?;
        match outlook {
            Outlook::Unknown => Self::read(origin, direction, None),
            Outlook::Spent(end) => Self::read(origin, direction, Some(&end)),
            Outlook::Next(key, value) => Ok(Some(Self {
                key,
                value,
                contents,
                passed_markers: 0,
            })),
        }
    }

    /// The range from the table's end through the record.
    #[inline]
    pub fn way(&self, direction: Direction) -> KeyRange {
        way_through(&self.key, direction)
    }

    #[inline(never)]
    fn read(
        origin: &Arc<Origin>,
        direction: Direction,
        spent: Option<&End>,
    ) -> Result<Option<Self>> {
        let version = origin.engine().versions().load();
        let (table, mut rest) = (Arc::clone(origin.table_in(&version)?), KeyRange::default());
        if let Some(spent) = spent.filter(|it| it.contents == table.contents) {
            rest.skip(&spent.range, direction);
        }
        let mut walk = Walk::new(
            View::new(origin, version, Vec::new()),
            rest.clone(),
            direction,
        );
        if !walk.advance()? {
            return Ok(None);
        }
        walk.note_end(&rest, true);
        let (key, value) = walk.record();
        let first = Self {
            key: Key::from_slice(key),
            value: Held::Long(own_value(&walk.view.version.tree, key, value)?.unwrap_or_default()),
            contents: table.contents,
            passed_markers: walk.take_passed_markers(),
        };

        let wanted = spent.map_or(1, |it| (2 * it.records_read).min(MOST_RECORDS_AHEAD));
        let (mut records, mut bytes) = (VecDeque::with_capacity(wanted), 0);
        loop {
            let (key, value) = walk.record();
            bytes += key.len() + value.bytes.len();
            if value.kind != Kind::Inline || bytes > MOST_BYTES_AHEAD {
                break;
            }
            records.push_back((Key::from_slice(key), Held::copy_of(value.bytes)));
            // The pop that gets there meets any error.
            if records.len() >= wanted || !walk.advance().unwrap_or(false) {
                break;
            }
        }
        if let Some((last, _)) = records.back() {
            let end = End {
                contents: table.contents,
                range: way_through(last, direction),
                records_read: records.len(),
                records,
            };
            table.activity.ends.note(end, direction);
        }
        Ok(Some(first))
    }
}

#[inline]
fn way_through(key: &[u8], direction: Direction) -> KeyRange {
    match direction {
        Direction::Forward => KeyRange::inclusive(&[], key),
        Direction::Backward => KeyRange::new(key, None),
    }
}
