//! Choosing the symbols that suit a sample.
//!
//! Each round codes the sample. Two codes that often stand side by side become one symbol, and the
//! symbols that spare the fewest codes give way. The trainer of the crate `fsst` counts the bytes
//! that a symbol covers instead, and on rows of numbers its tables need a tenth more codes.

use std::cmp::Reverse;

use fsst::{Compressor, CompressorBuilder, ESCAPE_CODE};

const MOST_SYMBOLS: usize = 255;
const MOST_ROUNDS: usize = 12;
/// A first table is roughed out on one piece in so many.
const ROUGH_STRIDE: usize = 5;
const PIECE_BYTES: usize = 256;
/// More at once would mostly compete for the same bytes.
const ROUGH_PAIRS: usize = 48;
const FINE_PAIRS: usize = 16;
const LEAST_PAIR_COUNT: u16 = 3;
/// An escape costs one byte, and the decoder as much time as eight codes.
const ESCAPE_WEIGHT: usize = 8;

/// Up to eight bytes, the first in the lowest bits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Symbol {
    pub word: u64,
    pub len: usize,
}

impl Symbol {
    /// The encoder tells a symbol's length from its last byte that is not zero.
    fn then(self, next: Self) -> Option<Self> {
        (self.len + next.len <= 8 && next.word != 0).then(|| Self {
            word: self.word | next.word << (8 * self.len),
            len: self.len + next.len,
        })
    }

    /// The encoder finds a symbol by its first three bytes, so no two may share them.
    fn stem(self) -> (u64, usize) {
        (self.word & 0xff_ffff, self.len.min(3))
    }
}

/// A compressor's symbols, by their codes.
pub(super) fn symbols_of(compressor: &Compressor) -> Vec<Symbol> {
    let symbols = (compressor.symbol_table().iter()).zip(compressor.symbol_lengths());
    let symbols = symbols.map(|(symbol, &len)| Symbol {
        word: symbol.to_u64(),
        len: len.into(),
    });
    symbols.take(compressor.n_symbols()).collect()
}

/// The compressor for strings like these. It takes few rounds if the one `before` still suits them.
pub(super) fn choose(strings: &[&[u8]], before: Option<&Compressor>) -> Compressor {
    let pieces = Vec::from_iter(strings.iter().flat_map(|it| it.chunks(PIECE_BYTES)));
    if let Some(before) = before {
        return improve(before.clone(), &pieces, FINE_PAIRS).0;
    }
    let few = Vec::from_iter(pieces.iter().copied().step_by(ROUGH_STRIDE));
    let bytes = (pieces.iter().flat_map(|piece| *piece)).fold([0; 256], |mut counts, &byte| {
        counts[usize::from(byte)] += 1;
        counts
    });
    let (rough, coded_bytes) = improve(build(singles(bytes).collect()), &few, ROUGH_PAIRS);
    match coded_bytes * 20 < few.iter().map(|it| it.len()).sum::<usize>() * 19 {
        true => improve(rough, &pieces, FINE_PAIRS).0,
        false => rough,
    }
}

/// Goes on while a round gains a hundredth. Returns the best compressor, and the sample's size with it.
fn improve(mut best: Compressor, sample: &[&[u8]], most_pairs: usize) -> (Compressor, usize) {
    let mut usage = Usage::of(&best, sample);
    for _ in 0..MOST_ROUNDS {
        let next = build(usage.next_symbols(&best, most_pairs));
        let (before, next_usage) = (usage.cost(), Usage::of(&next, sample));
        if next_usage.cost() < before {
            (best, usage) = (next, next_usage);
        }
        if usage.cost() * 100 >= before * 99 {
            break;
        }
    }
    (best, usage.coded_bytes)
}

/// A symbol, with the codes that it spares.
type Merit = (usize, Symbol);

fn singles(counts: [usize; 256]) -> impl Iterator<Item = Merit> {
    let merit = |(word, count)| (count * ESCAPE_WEIGHT, Symbol { word, len: 1 });
    (0..).zip(counts).map(merit)
}

fn build(mut symbols: Vec<Merit>) -> Compressor {
    symbols.retain(|(merit, _)| *merit > 1);
    symbols.sort_unstable_by_key(|&merit| Reverse(merit));
    let (mut builder, mut count) = (CompressorBuilder::new(), 0);
    for (_, Symbol { word, len }) in symbols {
        let symbol = fsst::Symbol::from_slice(&word.to_le_bytes());
        count += usize::from(count < MOST_SYMBOLS && builder.insert(symbol, len));
    }
    builder.build()
}

/// How a compressor codes a sample.
struct Usage {
    coded_bytes: usize,
    /// By code.
    uses: [usize; 256],
    /// By byte.
    escapes: [usize; 256],
    /// Each with its count, the commonest first.
    pairs: Vec<(usize, [usize; 2])>,
}

impl Usage {
    fn of(compressor: &Compressor, sample: &[&[u8]]) -> Self {
        let (mut codes, mut ends) = (Vec::new(), Vec::new());
        compressor.compress_bulk_into::<1>(sample, &mut codes, &mut ends);
        let (mut uses, mut escapes, mut start) = ([0; 256], [0; 256], 0);
        let (mut counts, mut pairs) = (vec![[0u16; 256]; 256], Vec::new());
        for end in ends {
            let mut string = codes[start..end as usize].iter().map(|&it| usize::from(it));
            let mut last = usize::from(ESCAPE_CODE);
            while let Some(code) = string.next() {
                if code == ESCAPE_CODE.into() {
                    escapes[string.next().unwrap_or(0)] += 1;
                }
                uses[code] += 1;
                let count = &mut counts[last][code];
                *count = count.saturating_add(1);
                if *count == LEAST_PAIR_COUNT {
                    pairs.push((0, [last, code]));
                }
                last = code;
            }
            start = end as usize;
        }
        for (count, [first, second]) in &mut pairs {
            *count = counts[*first][*second].into();
        }
        pairs.sort_unstable_by_key(|&pair| Reverse(pair));
        Self {
            coded_bytes: codes.len(),
            uses,
            escapes,
            pairs,
        }
    }

    fn cost(&self) -> usize {
        self.coded_bytes + (ESCAPE_WEIGHT - 1) * self.uses[usize::from(ESCAPE_CODE)]
    }

    /// The compressor's symbols, and those that would improve on them.
    fn next_symbols(&self, compressor: &Compressor, most_pairs: usize) -> Vec<Merit> {
        let old = symbols_of(compressor);
        let merit = |(&symbol, uses)| (uses * codes_spared(compressor, symbol), symbol);
        let mut symbols = Vec::from_iter(old.iter().zip(self.uses).map(merit));
        // Whether a code mostly starts, or ends, a pair that has been taken.
        let (mut starts, mut ends, mut taken) = ([false; 256], [false; 256], 0);
        for &(count, [first, second]) in &self.pairs {
            let joined = (old.get(first).zip(old.get(second))).and_then(|(a, b)| a.then(*b));
            let Some(joined) = joined.filter(|_| !ends[first] && !starts[second]) else {
                continue;
            };
            match symbols.iter().position(|it| it.1.stem() == joined.stem()) {
                None => symbols.push((count, joined)),
                Some(rival) => {
                    let (merit, symbol) = symbols[rival];
                    let lost = match rival == first {
                        true => merit * self.uses[first].saturating_sub(count) / self.uses[first],
                        false => merit,
                    };
                    if lost >= count || old.get(rival) != Some(&symbol) {
                        continue;
                    }
                    symbols[rival] = (merit - lost + count, joined);
                }
            }
            starts[first] |= 2 * count > self.uses[first];
            ends[second] |= 2 * count > self.uses[second];
            taken += 1;
            if taken == most_pairs {
                break;
            }
        }
        symbols.extend(singles(self.escapes));
        symbols
    }
}

/// What one use of a symbol would cost more if there were no such symbol.
fn codes_spared(compressor: &Compressor, symbol: Symbol) -> usize {
    let bytes = &symbol.word.to_le_bytes()[..symbol.len];
    let cut_at = |at: usize| {
        let (head, tail) = bytes.split_at(at);
        compressor.compress(head).len() + compressor.compress(tail).len() - 1
    };
    let least = (1..symbol.len.min(3)).map(cut_at).min();
    least.unwrap_or(ESCAPE_WEIGHT)
}
