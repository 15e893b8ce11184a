//! Coding strings with a table of 255 symbols, by the method FSST.
//!
//! A code is one byte, and stands for a symbol of up to eight. The code 255 escapes the byte after
//! it. A leaf stores two bytes for each code, its symbol's offset and length, and then the symbols,
//! which may overlap. The escape's two bytes say how much of a suffix's end is not coded.

use fsst::{Compressor, ESCAPE_CODE};

use super::SLACK_BYTES;
use super::choice::{Symbol, choose, symbols_of};
use crate::page::{self, HEADER_BYTES};

pub(super) const SYMBOL_BYTES: usize = 8;
const CODES_BYTES: usize = 2 * 256;
const TAIL_AT: usize = 2 * ESCAPE_CODE as usize;
const OFFSET_MASK: usize = (1 << 11) - 1;
const LEN_SHIFT: u32 = 12;
/// All that any offset can reach.
const TABLE_BYTES: usize = CODES_BYTES + OFFSET_MASK + SYMBOL_BYTES;

pub(crate) struct Encoder {
    compressor: Compressor,
    /// The table as a leaf stores it.
    table: Vec<u8>,
    pub suffixes: Suffixes,
}

/// What is coded of keys.
#[derive(Clone, Copy, Default)]
pub(crate) struct Suffixes {
    pub are_coded: bool,
    /// So many bytes at the end stay plain. Keys often end in an id, which has no pattern.
    pub tail_bytes: usize,
}

impl Suffixes {
    pub const MOST_TAIL_BYTES: usize = SLACK_BYTES;

    /// The part of a suffix that is coded, and the rest.
    #[inline]
    pub fn split(self, suffix: &[u8]) -> (&[u8], &[u8]) {
        suffix.split_at(match self.are_coded {
            true => suffix.len().saturating_sub(self.tail_bytes),
            false => 0,
        })
    }
}

impl Encoder {
    /// The encoder that suits strings like these.
    pub fn train(strings: &[&[u8]], suffixes: Suffixes, before: Option<&Self>) -> Self {
        let compressor = choose(strings, before.map(|it| &it.compressor));
        let mut table = vec![0; CODES_BYTES];
        page::put_size(&mut table, TAIL_AT, suffixes.tail_bytes);
        let mut symbols = Vec::from_iter(symbols_of(&compressor).into_iter().enumerate());
        // The shorter ones are often found within the longer, or in the end of the last.
        symbols.sort_by_key(|(_, symbol)| std::cmp::Reverse(symbol.len));
        for (code, Symbol { word, len }) in symbols {
            let symbol = &word.to_le_bytes()[..len];
            let stored = &table[CODES_BYTES..];
            let starts_at = |at: &usize| stored[*at..].iter().zip(symbol).all(|(a, b)| a == b);
            let at = (0..stored.len()).find(starts_at).unwrap_or(stored.len());
            table.extend_from_slice(symbol.get(stored.len() - at..).unwrap_or_default());
            page::put_size(&mut table, 2 * code, at | len << LEN_SHIFT);
        }
        Self {
            compressor,
            table,
            suffixes,
        }
    }

    pub fn table(&self) -> &[u8] {
        &self.table
    }

    /// Appends the codes of each string to `codes`, and where they end to `ends`.
    #[inline]
    pub fn encode(&self, strings: &[&[u8]], codes: &mut Vec<u8>, ends: &mut Vec<u64>) {
        (self.compressor).compress_bulk_into::<1>(strings, codes, ends);
    }
}

/// The bytes that stay plain at the end of a leaf's coded suffixes.
#[inline(always)]
pub(super) fn tail_bytes(page: &[u8]) -> usize {
    page::size_at(page, HEADER_BYTES + TAIL_AT).min(Suffixes::MOST_TAIL_BYTES)
}

/// Whether the `bytes` after a leaf's header are a table whose symbols all lie within it.
pub(super) fn is_sound_table(page: &[u8], bytes: usize) -> bool {
    let place = |code: usize| page::size_at(page, HEADER_BYTES + 2 * code);
    let is_sound = |place: usize| {
        let (offset, len) = (place % (1 << LEN_SHIFT), place >> LEN_SHIFT);
        len <= SYMBOL_BYTES && offset <= OFFSET_MASK && CODES_BYTES + offset + len <= bytes
    };
    place(ESCAPE_CODE.into()) == tail_bytes(page)
        && (0..ESCAPE_CODE.into()).map(place).all(is_sound)
}

/// The table as it lies in a leaf.
#[derive(Clone, Copy)]
pub(super) struct Symbols<'a>(&'a [u8; TABLE_BYTES]);

impl<'a> Symbols<'a> {
    #[inline(always)]
    pub fn within(page: &'a [u8]) -> Option<Self> {
        page.get(HEADER_BYTES..)?.first_chunk().map(Self)
    }

    /// The code's symbol with waste behind it, and its length. Only damage makes that above eight.
    #[inline(always)]
    pub fn of(self, code: u8) -> ([u8; SYMBOL_BYTES], usize) {
        let place = page::size_at(self.0, 2 * usize::from(code));
        let symbol = page::array(self.0, CODES_BYTES + (place & OFFSET_MASK));
        (symbol, place >> LEN_SHIFT)
    }
}
