//! Answering queries from one version, across its partitions.

mod adapt;
mod answer;
mod cursor;
mod first;
mod index_query;
mod index_scan;
mod lookup;
mod many;
mod range;
mod view;
mod walk;

pub(crate) use answer::{Answer, Lent};
pub use cursor::Cursor;
pub(crate) use cursor::Escort;
pub(crate) use first::First;
pub(crate) use index_query::{Entries, Query};
pub(crate) use lookup::{get, own_value};
pub(crate) use many::{get_each, get_many};
pub(crate) use range::owned_step;
pub use range::{Keys, Range};
pub(crate) use view::{Origin, View};
pub(crate) use walk::Walk;
