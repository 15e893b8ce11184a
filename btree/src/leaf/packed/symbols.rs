//! Coding strings with a table of 255 symbols, by the method FSST.
//!
//! A code is one byte, and stands for a symbol of up to eight. The code 255 escapes the byte after
//! it. A leaf stores two bytes for each code, its symbol's offset and length, and then the symbols,
//! which may overlap. The escape's two bytes say how much of a suffix's end is not coded.
//!
//! The crate `fsst` encodes. Its decoder panics on damaged codes, and wants a table in its own
//! layout, which would have to be built for every read. So the decoder is here.

use fsst::{Compressor, ESCAPE_CODE};

use super::SLACK_BYTES;
use super::choice::{Symbol, choose, symbols_of};
use super::entry::Part;
use crate::page::{self, HEADER_BYTES};

const SYMBOL_BYTES: usize = 8;
const CODES_BYTES: usize = 2 * 256;
const TAIL_AT: usize = 2 * ESCAPE_CODE as usize;
const OFFSET_MASK: usize = (1 << 11) - 1;
const LEN_SHIFT: u32 = 12;
/// All that any offset can reach.
const TABLE_BYTES: usize = CODES_BYTES + OFFSET_MASK + SYMBOL_BYTES;
/// All that eight codes can reach, whatever lengths a damaged table gives them.
const WINDOW_BYTES: usize = 128 + SYMBOL_BYTES;
const EACH_BYTE: u64 = 0x0101_0101_0101_0101;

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

impl Part {
    /// The room that [`Self::decode`] needs.
    #[inline(always)]
    pub(super) fn room_bytes(&self) -> usize {
        self.len * SYMBOL_BYTES + WINDOW_BYTES
    }

    /// Writes a coded part's plain bytes, and some waste behind them. Returns their number.
    #[inline(always)]
    pub(super) fn decode(&self, page: &[u8], out: &mut [u8]) -> usize {
        let Some(table) = page
            .get(HEADER_BYTES..)
            .and_then(|body| body.first_chunk::<TABLE_BYTES>())
        else {
            return 0;
        };
        let tail_bytes = self.tail_bytes.min(self.len);
        let (mut at, end, mut written) = (self.at, self.at + self.len - tail_bytes, 0);
        // Eight codes at a time, with no branch among them.
        while let Some(codes) = page.get(at..).and_then(|it| it.first_chunk::<9>())
            && let Some(window) = out.get_mut(written..).and_then(|it| it.first_chunk_mut())
        {
            let (word, left) = (page::u64_at(codes, 0), end.saturating_sub(at));
            let escapes = (!word).wrapping_sub(EACH_BYTE) & word & EACH_BYTE << 7;
            if escapes == 0 && left > 8 {
                (at, written) = (at + 8, written + expand(table, word, window));
                continue;
            }
            // An escape has no length, so it can stand for the codes that are not to be read.
            let escape_at = escapes.trailing_zeros() as usize / 8;
            let unread = u64::MAX.checked_shl(8 * left.min(escape_at) as u32);
            let filled = expand(table, word | unread.unwrap_or(0), window);
            written += filled;
            if left <= escape_at {
                break;
            }
            window[filled] = codes[escape_at + 1];
            (at, written) = (at + escape_at + 2, written + 1);
        }
        if self.tail_bytes > 0
            && let Some(window) = out.get_mut(written..).and_then(|it| it.first_chunk_mut())
        {
            *window = page::array::<{ Suffixes::MOST_TAIL_BYTES }>(page, end);
            written += tail_bytes;
        }
        written.min(out.len())
    }

    /// Passes the part's plain bytes to `read`.
    #[inline(always)]
    pub(super) fn with_plain<T>(&self, page: &[u8], read: impl FnOnce(&[u8]) -> T) -> T {
        const STACK_BYTES: usize = 640;
        let (mut on_stack, mut on_heap);
        let plain = if self.is_coded {
            let out = if self.room_bytes() <= STACK_BYTES {
                on_stack = [0; STACK_BYTES];
                &mut on_stack[..]
            } else {
                on_heap = vec![0; self.room_bytes()];
                &mut on_heap[..]
            };
            let len = self.decode(page, out);
            &out[..len]
        } else {
            self.stored(page)
        };
        read(plain)
    }
}

/// Writes the symbols of eight codes, and returns their bytes. It loads all before it stores any,
/// since many processors hold a load back until they know where earlier stores go.
#[inline(always)]
fn expand(table: &[u8; TABLE_BYTES], codes: u64, window: &mut [u8; WINDOW_BYTES]) -> usize {
    let places = (codes.to_le_bytes()).map(|code| page::size_at(table, 2 * usize::from(code)));
    let symbols: [[u8; SYMBOL_BYTES]; 8] =
        places.map(|place| page::array(table, CODES_BYTES + (place & OFFSET_MASK)));
    let mut filled = 0;
    for index in 0..8 {
        page::put(window, filled, symbols[index]);
        filled += places[index] >> LEN_SHIFT;
    }
    filled
}
