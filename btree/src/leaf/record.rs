//! What a leaf stores beside a key, in whichever form.

use crate::Extent;

/// What a record's bytes mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    /// They are the value.
    #[default]
    Inline = 0,
    /// They are an encoded [`Extent`], which holds the value.
    Extent = 1,
    /// There is no value. The caller gives that a meaning.
    Marker = 2,
    /// They lie in the leaf as a value does. The caller combines them with an older record.
    Operand = 3,
}

impl Kind {
    /// The kind in the two low bits of a number.
    #[inline]
    pub fn from_bits(bits: usize) -> Self {
        match bits & 3 {
            0 => Self::Inline,
            1 => Self::Extent,
            2 => Self::Marker,
            _ => Self::Operand,
        }
    }

    /// Whether a record of this kind may have so many bytes beside its key.
    pub(super) fn allows(self, value_len: usize) -> bool {
        match self {
            Self::Inline | Self::Operand => true,
            Self::Extent => value_len == Extent::BYTES,
            Self::Marker => value_len == 0,
        }
    }
}

/// What a leaf stores beside a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Value<'a> {
    /// What the bytes mean.
    pub kind: Kind,
    /// The stored bytes.
    pub bytes: &'a [u8],
}

impl<'a> Value<'a> {
    /// A key with no value.
    pub const MARKER: Self = Self {
        kind: Kind::Marker,
        bytes: &[],
    };

    /// A value that lies in the leaf.
    #[inline]
    pub fn inline(bytes: &'a [u8]) -> Self {
        Self {
            kind: Kind::Inline,
            bytes,
        }
    }

    /// An operand that lies in the leaf.
    #[inline]
    pub fn operand(bytes: &'a [u8]) -> Self {
        Self {
            kind: Kind::Operand,
            bytes,
        }
    }

    /// What symbols may stand for: not a reference, which is read as it lies.
    #[inline]
    pub(super) fn codable_bytes(self) -> &'a [u8] {
        match self.kind {
            Kind::Extent => &[],
            _ => self.bytes,
        }
    }

    /// The extent that holds the value, if one does.
    #[inline]
    pub fn extent(self) -> Option<Extent> {
        (self.kind == Kind::Extent).then(|| Extent::decode(self.bytes))
    }

    /// Whether it is an operand, in the leaf or in an extent.
    #[inline]
    pub fn is_operand(self) -> bool {
        self.kind == Kind::Operand || self.extent().is_some_and(|it| it.is_operand)
    }
}

pub(crate) type Record<'a> = (&'a [u8], Value<'a>);

/// Records of one shape, with all keys side by side, and all values.
#[derive(Clone, Copy)]
pub struct Columns<'a> {
    /// In ascending order, unless the file is forged.
    pub keys: &'a [u8],
    /// In the order of their keys.
    pub values: &'a [u8],

    /// The length of each key.
    pub key_len: usize,
    /// The length of each value.
    pub value_len: usize,
    /// [`Kind::Inline`] or [`Kind::Operand`].
    pub kind: Kind,
}
