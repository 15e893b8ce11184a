//! Making a transaction's commit cover the indexes of the tables that it has written.

use std::collections::BTreeMap;

use super::Txn;
use crate::Result;
use crate::index::Followers;
use crate::partition::TableId;
use crate::writes::Writes;

impl Txn {
    /// Adds the writes that indexes need, and returns the indexes that the commit can vouch for.
    #[inline]
    pub(super) fn add_index_writes(
        &self,
        writes: &mut BTreeMap<TableId, Writes>,
    ) -> Result<Vec<TableId>> {
        let mut added = Vec::new();
        for (table, writes) in writes.iter_mut() {
            if let Some(followers) = Followers::of(self.engine(), *table) {
                writes.settle()?;
                added.extend(followers.writes(self.engine(), writes.layers()));
            }
        }
        let indexes = added.iter().map(|(index, _)| *index).collect();
        writes.extend(added.into_iter().filter(|(_, writes)| !writes.is_empty()));
        Ok(indexes)
    }
}
