//! A transaction of one put, delete, add or pop, which needs none of the buffers that others keep.

use std::sync::Arc;

use bytes::Bytes;
use pbtree_btree::{Direction, KeyRange, Kind, Value, needs_extent};
use smallvec::smallvec;

use super::add::take_turn;
use super::deletes::MOST_PASSED;
use super::{Txn, retry_deadlocks};
use crate::Result;
use crate::commit::{self, Op};
use crate::read::{First, Origin};
use pbtree_lock::{BriefLock, Locks, Mode};

/// Puts, deletes or adds, as the kind of `value` says, and commits.
pub(crate) fn commit_lone_write(origin: &Arc<Origin>, key: &[u8], value: Value<'_>) -> Result<()> {
    let mode = match value.kind {
        Kind::Operand => origin.check_operand(key, value.bytes).map(|_| Mode::Escrow),
        kind => (origin.check_record(key, (kind != Kind::Marker).then_some(value.bytes)))
            .map(|()| Mode::Exclusive),
    }?;
    if mode == Mode::Exclusive
        && let Some(_lock) = lock_briefly(origin, &KeyRange::inclusive(key, key))
        && commit_if_plain(origin, key, value, || Ok(()))?
    {
        return Ok(());
    }
    retry_deadlocks(origin.engine().locks(), |mut locks| {
        locks.key(origin.table.0, key, mode)?;
        commit_locked(origin, locks, key, value)
    })
}

/// Removes the first record that a reader in `direction` meets, unless `decode` fails on it. An empty
/// table is not locked, since that would hold up those who fill it.
pub(crate) fn commit_lone_pop<T>(
    origin: &Arc<Origin>,
    direction: Direction,
    decode: impl Fn(Bytes, Bytes) -> Result<T>,
) -> Result<Option<T>> {
    let is_current = |first: &First| {
        let versions = origin.engine().versions();
        versions.peek(|it| it.contents_of(origin.table)) == Some(first.contents)
    };
    let decode = |first: &First| decode(Bytes::copy_from_slice(&first.key), first.value.to_bytes());
    let Some(mut first) = First::find(origin, direction)? else {
        return Ok(None);
    };
    if first.passed_markers < MOST_PASSED
        && let Some(_lock) = lock_briefly(origin, &first.way(direction))
        && is_current(&first)
        && let record = decode(&first)?
        && commit_if_plain(origin, &first.key, Value::MARKER, || Ok(()))?
    {
        return Ok(Some(record));
    }
    retry_deadlocks(origin.engine().locks(), |mut locks| {
        let way = loop {
            let way = first.way(direction);
            locks.range(
                origin.table.0,
                &way.low,
                way.high.as_deref(),
                Mode::Exclusive,
            )?;
            if is_current(&first) {
                break way;
            }
            let Some(newer) = First::find(origin, direction)? else {
                return Ok(None);
            };
            first = newer;
            if way.contains(&first.key) {
                break first.way(direction);
            }
        };
        let record = decode(&first)?;
        if first.passed_markers < MOST_PASSED {
            commit_locked(origin, locks, &first.key, Value::MARKER)?;
        } else {
            let mut txn = Txn::new(&origin.database, locks);
            txn.delete_range(origin, way)?;
            txn.commit()?;
        }
        Ok(Some(record))
    })
}

#[inline]
fn lock_briefly<'a>(origin: &'a Origin, range: &KeyRange) -> Option<BriefLock<'a>> {
    let manager = Some(origin.engine().locks()).filter(|it| it.is_idle())?;
    manager.lock_briefly(origin.table.0, &range.low, range.high.as_deref())
}

fn commit_locked(
    origin: &Arc<Origin>,
    mut locks: Locks,
    key: &[u8],
    value: Value<'_>,
) -> Result<()> {
    let take_turn = || match value.kind {
        Kind::Operand => take_turn(&mut locks, origin.table, false),
        _ => Ok(()),
    };
    if commit_if_plain(origin, key, value, take_turn)? {
        return Ok(());
    }
    let mut txn = Txn::new(&origin.database, locks);
    txn.write_record(origin, key, value)?;
    txn.commit()
}

/// Commits a locked record, unless it is large or has indexes to keep. Returns whether it did.
fn commit_if_plain(
    origin: &Origin,
    key: &[u8],
    value: Value<'_>,
    take_turn: impl FnOnce() -> Result<()>,
) -> Result<bool> {
    let engine = origin.engine();
    engine.versions().check_writable()?;
    if needs_extent(key.len(), value.bytes.len()) {
        return Ok(false);
    }
    let ops = [Op::Write(origin.table, smallvec![(key, value)], None)];
    let record =
        (engine.versions()).peek(
            |version| match origin.table_in(version)?.indexes.is_empty() {
                true => commit::encode(&ops, &version.tree),
                false => Ok(None),
            },
        )?;
    let Some(record) = record else {
        return Ok(false);
    };
    take_turn()?;
    engine.commit_logged(&ops, &record, engine.settings().durability)?;
    Ok(true)
}
