//! Taking records from the ends of a table.

use std::sync::Arc;

use bytes::Bytes;
use pbtree_btree::{Direction, KeyRange};
use pbtree_lock::Mode;

use super::Txn;
use super::deletes::Streak;
use crate::Result;
use crate::partition::TableId;
use crate::read::{self, Origin, Walk};

/// Where the last pops left off. The next goes on from there, unless another write came between.
pub(super) struct Pops {
    table: TableId,
    edition: u64,
    /// All that is outside has been locked, and has no records.
    rest: KeyRange,
    /// The front and the back.
    ends: [Option<(Walk, Streak)>; 2],
}

impl Txn {
    /// Removes the first record that a reader in `direction` meets, unless `decode` fails on it.
    pub fn pop<T>(
        &mut self,
        origin: &Arc<Origin>,
        direction: Direction,
        decode: impl FnOnce(Bytes, Bytes) -> Result<T>,
    ) -> Result<Option<T>> {
        self.engine().versions().check_writable()?;
        let mut pops = self.take_pops(origin);
        let (walk, streak) = match &mut pops.ends[usize::from(direction == Direction::Backward)] {
            Some(end) => end,
            end => {
                let walk = Walk::new(self.unlocked_view(origin)?, pops.rest.clone(), direction);
                end.insert((walk, Streak::default()))
            }
        };
        let has_moved = self.advance_locking(walk, &pops.rest, Mode::Exclusive)?;
        self.erase_passed(walk, &pops.rest, has_moved)?;
        if !has_moved {
            return self.check_exists(origin).map(|()| None);
        }
        let (key, value) = walk.record();
        let value = read::own_value(&walk.view.version.tree, key, value)?.unwrap_or_default();
        let record = decode(Bytes::copy_from_slice(key), value)?;
        self.delete_in_streak(origin, streak, key)?;
        pops.rest.skip_key(key, direction);
        pops.edition = self.edition(origin);
        self.pops = Some(pops);
        Ok(Some(record))
    }

    fn take_pops(&mut self, origin: &Origin) -> Box<Pops> {
        let (table, edition) = (origin.table, self.edition(origin));
        let last = self.pops.take();
        let last = last.filter(|pops| (pops.table, pops.edition) == (table, edition));
        last.unwrap_or_else(|| {
            Box::new(Pops {
                table,
                edition,
                rest: KeyRange::default(),
                ends: [None, None],
            })
        })
    }
}
