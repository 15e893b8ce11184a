//! Turning codes back into the bytes that they stand for.
//!
//! The crate `fsst` encodes. Its decoder panics on damaged codes, and wants a table in its own
//! layout, which would have to be built for every read. So the decoder is here.

use super::entry::Part;
use super::symbols::{SYMBOL_BYTES, Suffixes, Symbols};
use crate::page;

/// All that eight codes can reach, whatever lengths a damaged table gives them.
const WINDOW_BYTES: usize = 128 + SYMBOL_BYTES;
/// Eight codes, and the byte that the last of them may escape.
const STRIDE_BYTES: usize = 9;
const TAIL_BYTES: usize = Suffixes::MOST_TAIL_BYTES;
const EACH_BYTE: u64 = 0x0101_0101_0101_0101;

impl Part {
    /// The room that [`Self::decode`] needs.
    #[inline(always)]
    pub(super) fn room_bytes(&self) -> usize {
        self.len * SYMBOL_BYTES + WINDOW_BYTES
    }

    /// Writes a coded part's plain bytes, and some waste behind them. Returns their number.
    #[inline(always)]
    pub(super) fn decode(&self, page: &[u8], out: &mut [u8]) -> usize {
        let tail_bytes = self.tail_bytes.min(self.len);
        let coded_bytes = self.len - tail_bytes;
        let codes = page.get(self.at..self.at + coded_bytes + STRIDE_BYTES);
        let (Some(codes), Some(symbols)) = (codes, Symbols::within(page)) else {
            return 0;
        };
        let mut written = decode(codes, symbols, out);
        if self.tail_bytes > 0
            && let Some(window) = out.get_mut(written..).and_then(|it| it.first_chunk_mut())
            && let Some(tail) = page[self.at + coded_bytes..].first_chunk::<TAIL_BYTES>()
        {
            *window = *tail;
            written += tail_bytes;
        }
        written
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

/// Decodes all but the last [`STRIDE_BYTES`] of `codes`, eight at a time with no branch among them.
#[inline(always)]
fn decode(mut codes: &[u8], symbols: Symbols<'_>, mut out: &mut [u8]) -> usize {
    let room = out.len();
    while let Some(stride) = codes.first_chunk::<STRIDE_BYTES>()
        && let Some(window) = out.first_chunk_mut()
    {
        let left = codes.len() - STRIDE_BYTES;
        if left > 8 {
            // Before the look for escapes, or each code would be shifted out of that look's word.
            let filled = expand(stride, symbols, window);
            if escapes_among(page::u64_at(stride, 0)) == 0 {
                (codes, out) = (&codes[8..], &mut out[filled..]);
                continue;
            }
        }
        // An escape has no length, so it can stand for the codes that are not to be read.
        let word = page::u64_at(stride, 0);
        let first = |count: usize| {
            (word | u64::MAX.checked_shl(8 * count as u32).unwrap_or(0)).to_le_bytes()
        };
        let escape_at = escapes_among(word).trailing_zeros() as usize / 8;
        if left <= escape_at {
            let filled = expand(&first(left), symbols, window);
            return room - out.len() + filled;
        }
        let filled = expand(&first(escape_at), symbols, window);
        window[filled] = stride[escape_at + 1];
        (codes, out) = (&codes[escape_at + 2..], &mut out[filled + 1..]);
    }
    room - out.len()
}

/// Its lowest set bit, if any, lies in the byte of the first escape.
#[inline(always)]
fn escapes_among(codes: u64) -> u64 {
    (!codes).wrapping_sub(EACH_BYTE) & codes & EACH_BYTE << 7
}

/// Writes the symbols of eight codes, and returns their bytes. It loads four before it stores any,
/// since many processors hold a load back until they know where earlier stores go. Eight would not
/// fit in the registers.
#[inline(always)]
fn expand(codes: &[u8], symbols: Symbols<'_>, window: &mut [u8; WINDOW_BYTES]) -> usize {
    let mut filled = 0;
    for first in [0, 4] {
        let four: [_; 4] = std::array::from_fn(|index| symbols.of(codes[first + index]));
        for (symbol, len) in four {
            page::put(window, filled, symbol);
            filled += len;
        }
    }
    filled
}
