//! Sorting up to a few thousand words whose top bits mostly differ.

/// It takes more than these to pay for the counters.
const FEW_WORDS: usize = 48;

/// Two passes order the words by their top two bytes, with no branch. Insertion mends the rest.
pub(super) fn sort_words(words: &mut [u64], spare: &mut Vec<u64>) {
    if words.is_sorted() {
        return;
    }
    if words.len() > FEW_WORDS {
        spare.resize(words.len(), 0);
        let [mut second, mut top] = [[0u32; 256]; 2];
        for word in &*words {
            second[usize::from((word >> 48) as u8)] += 1;
            top[usize::from((word >> 56) as u8)] += 1;
        }
        deal(words, spare, &mut second, 48);
        deal(spare, words, &mut top, 56);
        if mend(words) {
            return;
        }
    }
    words.sort_unstable();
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
