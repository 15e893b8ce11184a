//! The bytes of the file header and of a record's frame. All integers are little-endian.

use crate::{Error, Position};

/// The file header has a page to itself, and the ring is a whole number of pages.
pub const PAGE_BYTES: u64 = 4096;
/// Keeps every distance within the ring in 32 bits.
pub const MAX_CAPACITY_BYTES: u64 = 1 << 30;
/// Every position is a multiple of this.
pub const ALIGN_BYTES: u64 = 8;

const MAGIC: [u8; 8] = *b"pbtreLOG";
const VERSION: u32 = 1;

/// ```text
/// 0       8    16         24        28
/// | magic | id | capacity | version | checksum |
/// ```
///
/// The magic, the version and the checksum are where they are in every version.
#[derive(Clone, Copy)]
pub struct FileHeader {
    pub id: u64,
    pub capacity_bytes: u64,
}

impl FileHeader {
    pub const BYTES: usize = 32;

    pub fn has_valid_capacity(self) -> bool {
        (PAGE_BYTES..=MAX_CAPACITY_BYTES).contains(&self.capacity_bytes)
            && self.capacity_bytes.is_multiple_of(PAGE_BYTES)
    }

    pub fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&MAGIC);
        bytes[8..16].copy_from_slice(&self.id.to_le_bytes());
        bytes[16..24].copy_from_slice(&self.capacity_bytes.to_le_bytes());
        bytes[24..28].copy_from_slice(&VERSION.to_le_bytes());
        let checksum = crc32fast::hash(&bytes[..28]);
        bytes[28..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8; Self::BYTES]) -> Result<Self, Error> {
        let header = Self {
            id: u64_at(bytes, 8),
            capacity_bytes: u64_at(bytes, 16),
        };
        let version = u32_at(bytes, 24);
        let reason = if bytes[..8] != MAGIC {
            "the file is not a pbtree log"
        } else if u32_at(bytes, 28) != crc32fast::hash(&bytes[..28]) {
            "the header's checksum is wrong"
        } else if version > VERSION {
            return Err(Error::NewerFormat(version));
        } else if version != VERSION {
            "the header's format version is impossible"
        } else if !header.has_valid_capacity() {
            "the header's capacity is impossible"
        } else {
            return Ok(header);
        };
        Err(Error::Corrupt { offset: 0, reason })
    }
}

/// What stands before each record.
///
/// ```text
/// 0               8          12       16                20               24
/// | position ^ id | unsynced | length | record checksum | frame checksum | record… padding
/// ```
///
/// The position tells a frame from those of earlier laps. The id, which the authors of records do
/// not know, tells it from an imitation inside a record.
#[derive(Clone, Copy)]
pub struct Frame {
    pub position: Position,
    /// When this frame was written, all before here was synced or released.
    pub settled: Position,
    pub record_bytes: u32,
    pub record_checksum: u32,
}

impl Frame {
    pub const BYTES: usize = 24;

    /// The room that a record takes in the ring, with its frame and padding.
    pub fn span_bytes(record_bytes: u64) -> u64 {
        (Self::BYTES as u64 + record_bytes).next_multiple_of(ALIGN_BYTES)
    }

    /// What the frame for a position starts with.
    pub fn first_word(position: Position, id: u64) -> [u8; 8] {
        (position.0 ^ id).to_le_bytes()
    }

    pub fn encode(self, id: u64) -> [u8; Self::BYTES] {
        let unsynced_bytes = (self.position.0 - self.settled.0) as u32;
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&Self::first_word(self.position, id));
        bytes[8..12].copy_from_slice(&unsynced_bytes.to_le_bytes());
        bytes[12..16].copy_from_slice(&self.record_bytes.to_le_bytes());
        bytes[16..20].copy_from_slice(&self.record_checksum.to_le_bytes());
        let checksum = Self::checksum(&bytes, id);
        bytes[20..].copy_from_slice(&checksum.to_le_bytes());
        bytes
    }

    /// The frame that starts `bytes`, if it is whole and was made for the place `near` in the ring,
    /// in whichever lap.
    #[inline]
    pub fn decode(bytes: &[u8], header: FileHeader, near: Position) -> Option<Self> {
        let position = u64_at(bytes, 0) ^ header.id;
        // The first test follows from the second, and spares a search most of its divisions.
        if position % PAGE_BYTES != near.0 % PAGE_BYTES
            || position % header.capacity_bytes != near.0 % header.capacity_bytes
            || u32_at(bytes, 20) != Self::checksum(bytes, header.id)
        {
            return None;
        }
        Some(Self {
            position: Position(position),
            settled: Position(position.checked_sub(u32_at(bytes, 8).into())?),
            record_bytes: u32_at(bytes, 12),
            record_checksum: u32_at(bytes, 16),
        })
    }

    fn checksum(bytes: &[u8], id: u64) -> u32 {
        let mut covered = [0; 28];
        covered[..8].copy_from_slice(&id.to_le_bytes());
        covered[8..].copy_from_slice(&bytes[..20]);
        crc32fast::hash(&covered)
    }
}

#[inline]
fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(bytes[at..at + 8].try_into().expect("eight bytes"))
}

#[inline]
fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(bytes[at..at + 4].try_into().expect("four bytes"))
}
