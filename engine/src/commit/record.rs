//! A commit as one log record: a series of ops, each a tag, a table id and its fields.

use pbtree_btree::{Kind, Reserved, Tree, Value};

use super::Op;
use crate::Result;
use crate::error::check_table_name;
use crate::limits::{INDEXED_BYTES, MAX_KEY_BYTES, MAX_LABEL_BYTES, MAX_VALUE_BYTES};
use crate::partition::TableId;
use crate::partition::{Decoder, Encode};

const CREATE_TABLE: u64 = 1;
const RENAME_TABLE: u64 = 2;
const DROP_TABLE: u64 = 3;
const DELETE_RANGE: u64 = 4;
/// A count, and for each record its key, its kind, and its bytes unless it is a deletion.
const WRITE: u64 = 5;
const SET_LABEL: u64 = 6;
/// It comes before the ops on its index.
const KEEP_INDEX: u64 = 7;

const DELETION: u64 = 0;
const VALUE: u64 = 1;
const OPERAND: u64 = 2;

/// The record, unless an op has no place in the log. Large values go in whole: their extents are
/// not synced.
pub(crate) fn encode(ops: &[Op<'_>], tree: &Tree) -> Result<Option<Vec<u8>>> {
    let mut record = Vec::with_capacity(256);
    let mut large_value = Vec::new();
    for op in ops {
        let mut start =
            |tag, id: &TableId| [tag, id.0].into_iter().for_each(|it| record.number(it));
        match op {
            Op::CreateTable(id, name) | Op::RenameTable(id, name) => {
                start(
                    if matches!(op, Op::CreateTable(..)) {
                        CREATE_TABLE
                    } else {
                        RENAME_TABLE
                    },
                    id,
                );
                record.bytes(name.as_bytes());
            }
            Op::DropTable(id) => start(DROP_TABLE, id),
            Op::SetLabel(id, label) => {
                start(SET_LABEL, id);
                record.bytes(label.as_bytes());
            }
            Op::KeepIndex(id) => start(KEEP_INDEX, id),
            Op::DeleteRange(id, range) => {
                start(DELETE_RANGE, id);
                record.range(range);
            }
            Op::Write(id, records, _) => {
                start(WRITE, id);
                record.number(records.len() as u64);
                for (key, value) in records {
                    record.bytes(key);
                    record.number(match value.kind {
                        Kind::Marker => DELETION,
                        _ if value.is_operand() => OPERAND,
                        _ => VALUE,
                    });
                    if let Some(extent) = value.extent() {
                        tree.read_extent(&extent, &mut large_value)?;
                        record.bytes(&large_value);
                    } else if value.kind != Kind::Marker {
                        record.bytes(value.bytes);
                    }
                }
            }
            Op::Adopt(..) | Op::SetOptions(..) => return Ok(None),
        }
    }
    Ok(Some(record))
}

/// The ops of a record, unless it is malformed. No value is in an extent, whatever its size.
pub(crate) fn decode<'a>(record: &'a [u8], extents: &'a Reserved) -> Option<Vec<Op<'a>>> {
    let (mut fields, mut ops, mut indexes) = (Decoder(record), Vec::new(), Vec::new());
    while !fields.is_done() {
        let (tag, id) = (
            fields.number()?,
            TableId(fields.number().filter(|id| *id > 0)?),
        );
        let mut name = || fields.text().filter(|name| check_table_name(name).is_ok());
        ops.push(match tag {
            CREATE_TABLE => Op::CreateTable(id, name()?),
            RENAME_TABLE => Op::RenameTable(id, name()?),
            DROP_TABLE => Op::DropTable(id),
            DELETE_RANGE => Op::DeleteRange(id, fields.range()?),
            WRITE => {
                let most_key_bytes = MAX_KEY_BYTES
                    + if indexes.contains(&id) {
                        INDEXED_BYTES
                    } else {
                        0
                    };
                Op::Write(
                    id,
                    decode_records(&mut fields, most_key_bytes)?.into(),
                    Some(extents),
                )
            }
            SET_LABEL => Op::SetLabel(id, fields.text().filter(|it| it.len() <= MAX_LABEL_BYTES)?),
            KEEP_INDEX => {
                let is_late = ops.iter().any(|op: &Op<'_>| op.changed_table() == Some(id));
                (!is_late).then(|| indexes.push(id))?;
                Op::KeepIndex(id)
            }
            _ => return None,
        });
    }
    Some(ops)
}

fn decode_records<'a>(
    fields: &mut Decoder<'a>,
    most_key_bytes: usize,
) -> Option<Vec<(&'a [u8], Value<'a>)>> {
    let mut records: Vec<(&[u8], _)> = Vec::new();
    for _ in 0..fields.number()? {
        let key = fields.bytes()?;
        let value = match fields.number()? {
            DELETION => Value::MARKER,
            VALUE => Value::inline(fields.bytes()?),
            OPERAND => Value::operand(fields.bytes()?),
            _ => return None,
        };
        (key.len() <= most_key_bytes && value.bytes.len() <= MAX_VALUE_BYTES).then_some(())?;
        records
            .last()
            .is_none_or(|before| before.0 < key)
            .then_some(())?;
        records.push((key, value));
    }
    Some(records)
}
