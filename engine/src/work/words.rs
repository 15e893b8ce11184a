//! Sorting up to a few thousand words whose top bits mostly differ.

/// It takes more than these to pay for the counters.
const FEW_WORDS: usize = 48;

/// Sorts any words.
pub(crate) fn sort_words(words: &mut [u64], spare: &mut Vec<u64>) {
    if !words.is_sorted() {
        spare.resize(words.len(), 0);
        if !sort_if_spread(words, spare, u64::BITS) {
            words.sort_unstable();
        }
    }
}

/// Sorts words that agree above their lowest `bits`, if the next two bytes tell most of them apart.
/// Otherwise it leaves them as they are. Returns whether it sorted them.
///
/// Two passes order them by those bytes, with no branch. Insertion mends the rest.
pub(crate) fn sort_if_spread(words: &mut [u64], spare: &mut [u64], bits: u32) -> bool {
    if words.len() <= FEW_WORDS {
        return false;
    }
    let shift = bits.saturating_sub(16);
    let [mut second, mut top] = [[0u32; 256]; 2];
    for word in &*words {
        second[usize::from((word >> shift) as u8)] += 1;
        top[usize::from((word >> shift >> 8) as u8)] += 1;
    }
    let len = words.len() as u64;
    // With how many words the mean word shares one byte, and so probably both.
    let crowd = |counts: &[u32]| counts.iter().map(|&it| u64::from(it).pow(2)).sum::<u64>() / len;
    if crowd(&top) * crowd(&second) > 2 * len {
        return false;
    }
    deal(words, spare, &mut second, shift);
    deal(spare, words, &mut top, shift + 8);
    if !mend(words) {
        words.sort_unstable();
    }
    true
}

/// Orders words by the byte at `shift`, given how many have each. Equal ones keep their order.
#[inline(always)]
fn deal(from: &[u64], to: &mut [u64], counts: &mut [u32; 256], shift: u32) {
    let mut start = 0;
    for count in &mut *counts {
        start += std::mem::replace(count, start);
    }
    for &word in from {
        let next = &mut counts[usize::from((word >> shift) as u8)];
        to[*next as usize] = word;
        *next += 1;
    }
}

/// Sorts by insertion, unless that takes many moves. Returns whether it did.
fn mend(words: &mut [u64]) -> bool {
    let mut moves_left = 2 * words.len();
    for end in 1..words.len() {
        let word = words[end];
        if words[end - 1] <= word {
            continue;
        }
        let mut place = end;
        while place > 0 && words[place - 1] > word {
            words[place] = words[place - 1];
            place -= 1;
        }
        words[place] = word;
        match moves_left.checked_sub(end - place) {
            Some(left) => moves_left = left,
            None => return false,
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_sorted_if_spread_and_else_left_alone() {
        let mut dice = fastrand::Rng::with_seed(1);
        for bits in [12, 16, 33, 47, 64] {
            let (above, within) = (dice.u64(..) & !(!0 >> (64 - bits)), !0 >> (64 - bits));
            for (mask, is_spread) in [(within, true), (within >> (bits - 3), false)] {
                let mut words = Vec::from_iter((0..900).map(|_| above | dice.u64(..) & mask));
                let mut expected = words.clone();
                if is_spread {
                    expected.sort();
                }
                assert_eq!(sort_if_spread(&mut words, &mut [0; 900], bits), is_spread);
                assert_eq!(words, expected);
            }
        }
    }

    #[test]
    fn words_come_out_sorted_however_they_are_spread() {
        let (mut dice, mut spare) = (fastrand::Rng::with_seed(1), Vec::new());
        for _ in 0..500 {
            let mask = dice.u64(..) >> dice.u32(..64) | dice.u64(..) << dice.u32(40..64);
            let mut words = Vec::from_iter((0..dice.usize(..600)).map(|_| dice.u64(..) & mask));
            let mut sorted = words.clone();
            sorted.sort();
            sort_words(&mut words, &mut spare);
            assert_eq!(words, sorted);
        }
    }
}
