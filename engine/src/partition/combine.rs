//! The rules by which a table combines values.

/// How `add` combines an operand with the value that a key has. A key that has none gets the operand.
///
/// ```
/// use pbtree::{Combine, TableOptions};
///
/// # let db = pbtree::Database::in_memory()?;
/// let visits = db.table_with("visits", &TableOptions::new().combine(Combine::Sum))?;
/// visits.add("/index.html", 2i64.to_be_bytes())?;
/// visits.add("/index.html", 3i64.to_be_bytes())?;
/// assert_eq!(visits.get("/index.html")?.unwrap()[..], 5i64.to_be_bytes());
/// # Ok::<(), pbtree::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Combine {
    /// Adds, and wraps around. Every value and operand is a big-endian `i64`.
    Sum,
    /// Keeps the lesser, as bytes compare.
    Min,
    /// Keeps the greater, as bytes compare.
    Max,
    /// Joins the operand to the end, in commit order.
    Append,
}

impl Combine {
    /// In the order of their numbers in the catalog, from 1.
    pub(super) const STORED: [Self; 4] = [Self::Sum, Self::Min, Self::Max, Self::Append];

    /// Whether a table with this rule can hold a value.
    #[inline]
    pub(crate) fn admits(self, value: &[u8]) -> bool {
        self != Self::Sum || value.len() == size_of::<i64>()
    }

    /// Combines `other` into `value`. For `Append`, `other` is the newer.
    #[inline(always)]
    pub(super) fn apply(self, value: &mut Vec<u8>, other: &[u8]) {
        match self {
            Self::Append => value.extend_from_slice(other),
            Self::Min | Self::Max if value.len() != other.len() => {
                if (*other < **value) == (self == Self::Min) {
                    other.clone_into(value);
                }
            }
            _ => self.apply_in_place(value, other),
        }
    }

    /// The same for values of one length, and any rule but `Append`.
    #[inline(always)]
    pub(super) fn apply_in_place(self, value: &mut [u8], other: &[u8]) {
        match self {
            Self::Sum => {
                // Only a forged file has other lengths, and even that must merge.
                if let Some((sum, other)) = value.first_chunk_mut().zip(other.first_chunk()) {
                    let (one, other) = (i64::from_be_bytes(*sum), i64::from_be_bytes(*other));
                    *sum = one.wrapping_add(other).to_be_bytes();
                }
            }
            Self::Min if *other < *value => value.copy_from_slice(other),
            Self::Max if *other > *value => value.copy_from_slice(other),
            _ => {}
        }
    }
}
