//! The commits in a log that a crash has left.

use std::ops::ControlFlow;

use pbtree_btree::Kind;

use super::{Inspection, Keys, full_name};
use crate::commit::{self, HeaderNote, Op};
use crate::{Error, Place, Result};

/// One record of the log.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Commit {
    /// The bytes logged before it.
    pub position: u64,
    /// Its length.
    pub bytes: u64,
    /// What it does.
    pub changes: Vec<Change>,
}

/// What a commit does to one table.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Change {
    /// A few words, such as "write" or "create table".
    pub action: &'static str,
    /// The name that the change gives the table, or else the one that it ends up with.
    pub table: Option<String>,
    /// The keys that it touches lie in this range.
    pub keys: Option<Keys>,
    /// The values that it sets.
    pub puts: u64,
    /// The single keys that it deletes.
    pub deletes: u64,
}

#[doc(hidden)]
impl Inspection {
    /// Visits the commits that the file does not hold yet, oldest first, until `visit` breaks.
    pub fn log(&self, mut visit: impl FnMut(Commit) -> ControlFlow<()>) -> Result<()> {
        let note = HeaderNote::decode(self.engine.store.note());
        if note.log_id == 0 {
            return Ok(());
        }
        let mut replay = self.engine.log_file.replay(note.log_id, note.replay_from)?;
        let extents = self.engine.store.reserve();
        while let Some((position, record)) = replay.next()? {
            let malformed = || Error::corrupt(Place::Log(position.0), "a record is malformed");
            let ops = commit::decode(record, &extents).ok_or_else(malformed)?;
            let commit = Commit {
                position: position.0,
                bytes: record.len() as u64,
                changes: ops.iter().filter_map(|op| self.change(op)).collect(),
            };
            if visit(commit).is_break() {
                break;
            }
        }
        Ok(())
    }

    fn change(&self, op: &Op<'_>) -> Option<Change> {
        let (action, id, new_name, records) = match op {
            Op::CreateTable(id, name) => ("create table", id, Some(*name), &[][..]),
            Op::RenameTable(id, name) => ("rename table", id, Some(*name), &[][..]),
            Op::DropTable(id) => ("drop table", id, None, &[][..]),
            Op::DeleteRange(id, _) => ("delete range", id, None, &[][..]),
            Op::Write(id, records, _) => ("write", id, None, &records[..]),
            Op::SetLabel(id, _) => ("set label", id, None, &[][..]),
            Op::KeepIndex(_) | Op::Adopt(..) => return None,
        };
        let catalog = &self.version.catalog;
        let last_name = || Some(full_name(catalog, catalog.table(*id)?));
        let deletes = records
            .iter()
            .filter(|it| it.1.kind == Kind::Marker)
            .count();
        Some(Change {
            action,
            table: new_name.map(String::from).or_else(last_name),
            keys: op.written_range().map(|(_, range)| Keys::of(&range)),
            puts: (records.len() - deletes) as u64,
            deletes: deletes as u64,
        })
    }
}
