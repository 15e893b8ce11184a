//! Reading a table on an index's behalf. That is no query of the table, so it merges nothing.

use pbtree_btree::{Direction, KeyRange, Kind, Tree, Value};

use crate::Result;
use crate::partition::Merger;
use crate::partition::TableState;

/// Visits the records of a range, for as long as `visit` returns true.
#[inline]
pub(super) fn scan(
    tree: &Tree,
    table: &TableState,
    range: &KeyRange,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
) -> Result<()> {
    let mut large_value = Vec::new();
    for segment in table.segments(tree, range)? {
        let open = |partition| tree.cursor(partition, &segment.range, Direction::Forward);
        let recent = table.recent.iter().map(|it| {
            Ok(it
                .records()
                .cursor(tree, &segment.range, Direction::Forward))
        });
        let cursors = recent.chain(table.live_partitions(&segment).into_iter().map(open));
        let mut merger = Merger::new(cursors, &segment.range, Direction::Forward)?
            .combining(table.options.combine, tree);
        while merger.advance()? {
            let (key, value) = merger.record();
            if let Some(value) = bytes_of(tree, value, &mut large_value)?
                && !visit(key, value)?
            {
                return Ok(());
            }
        }
    }
    Ok(())
}

/// The bytes of a value, or none for anti-matter.
#[inline]
pub(super) fn bytes_of<'a>(
    tree: &Tree,
    value: Value<'a>,
    large_value: &'a mut Vec<u8>,
) -> Result<Option<&'a [u8]>> {
    if value.kind == Kind::Inline {
        return Ok(Some(value.bytes));
    }
    let Some(extent) = value.extent() else {
        return Ok(None);
    };
    tree.read_extent(&extent, large_value)?;
    Ok(Some(large_value))
}
