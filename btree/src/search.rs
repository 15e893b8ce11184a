//! The search kernel: counts the sorted, big-endian heads that lie below a target.
//!
//! Branch-free halving narrows the search to one block, and a vector compare finishes it.
#![allow(unsafe_code)]

use std::hint::select_unpredictable;
use std::ops::Range;

const BLOCK: usize = 16;

/// Asks the processor for the cache lines of `bytes`, without waiting for them.
#[inline]
pub fn prefetch(bytes: &[u8]) {
    (0..bytes.len())
        .step_by(64)
        .for_each(|at| prefetch_line(bytes, at));
    prefetch_line(bytes, bytes.len().wrapping_sub(1));
}

/// Asks for the cache line of one byte, if there is such a byte.
#[inline(always)]
pub(crate) fn prefetch_line(bytes: &[u8], at: usize) {
    #[cfg(target_arch = "x86_64")]
    if let Some(byte) = bytes.get(at) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: Every x86-64 processor has this instruction, and it accesses no memory.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(byte).cast()) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (bytes, at);
}

/// The first index of `range` that is not `below`, or the end of the range.
#[inline(always)]
pub(crate) fn partition_point(range: Range<usize>, below: impl Fn(usize) -> bool) -> usize {
    if range.is_empty() {
        return range.start;
    }
    let last = narrow(range, 1, &below);
    last + usize::from(below(last))
}

/// An index that is at most `width` before the partition point.
#[inline(always)]
fn narrow(range: Range<usize>, width: usize, below: &impl Fn(usize) -> bool) -> usize {
    let (mut start, mut len) = (range.start, range.len());
    while len > width {
        let half = len / 2;
        start = select_unpredictable((*below)(start + half), start + half, start);
        len -= half;
    }
    start
}

/// A number that the kernel can search for, `N` bytes wide.
pub(crate) trait Head<const N: usize>: Copy + Ord {
    fn read(bytes: [u8; N]) -> Self;

    /// # Safety
    /// The processor must have AVX2.
    #[cfg(target_arch = "x86_64")]
    unsafe fn count_below_avx2(self, block: &[[u8; N]; BLOCK]) -> usize;
}

#[inline]
pub(crate) fn count_below<const N: usize, H: Head<N>>(heads: &[[u8; N]], target: H) -> usize {
    let start = narrow(0..heads.len(), BLOCK, &|at| H::read(heads[at]) < target);
    let start = start.min(heads.len().saturating_sub(BLOCK));
    let rest = &heads[start..];
    #[cfg(target_arch = "x86_64")]
    if let Some(block) = rest.first_chunk()
        && std::arch::is_x86_feature_detected!("avx2")
    {
        // SAFETY: The line above found AVX2.
        return start + unsafe { target.count_below_avx2(block) };
    }
    start + count_below_portable(&rest[..rest.len().min(BLOCK)], target)
}

#[inline]
fn count_below_portable<const N: usize, H: Head<N>>(heads: &[[u8; N]], target: H) -> usize {
    heads.iter().filter(|&&head| H::read(head) < target).count()
}

impl Head<8> for u64 {
    #[inline]
    fn read(bytes: [u8; 8]) -> Self {
        Self::from_be_bytes(bytes)
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    unsafe fn count_below_avx2(self, block: &[[u8; 8]; BLOCK]) -> usize {
        use std::arch::x86_64::*;
        let sign = _mm256_set1_epi64x(i64::MIN);
        let target = _mm256_xor_si256(_mm256_set1_epi64x(self as i64), sign);
        let swap = [0x0001_0203_0405_0607, 0x0809_0a0b_0c0d_0e0f];
        avx2::count_lanes(block.as_flattened(), swap, |heads| {
            _mm256_cmpgt_epi64(target, _mm256_xor_si256(heads, sign))
        }) / 8
    }
}

impl Head<4> for u32 {
    #[inline]
    fn read(bytes: [u8; 4]) -> Self {
        Self::from_be_bytes(bytes)
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    unsafe fn count_below_avx2(self, block: &[[u8; 4]; BLOCK]) -> usize {
        use std::arch::x86_64::*;
        let sign = _mm256_set1_epi32(i32::MIN);
        let target = _mm256_xor_si256(_mm256_set1_epi32(self as i32), sign);
        let swap = [0x0405_0607_0001_0203, 0x0c0d_0e0f_0809_0a0b];
        avx2::count_lanes(block.as_flattened(), swap, |heads| {
            _mm256_cmpgt_epi32(target, _mm256_xor_si256(heads, sign))
        }) / 4
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    /// Puts each vector of `bytes` in native order by `swap`, and counts the bytes that pass `test`.
    #[inline]
    #[target_feature(enable = "avx2")]
    pub fn count_lanes(bytes: &[u8], swap: [i64; 2], test: impl Fn(__m256i) -> __m256i) -> usize {
        let swap = _mm256_setr_epi64x(swap[0], swap[1], swap[0], swap[1]);
        let mut passed = _mm256_setzero_si256();
        for vector in bytes.as_chunks::<32>().0 {
            // SAFETY: `vector` is 32 readable bytes, and this load needs no alignment.
            let vector = unsafe { _mm256_loadu_si256(vector.as_ptr().cast()) };
            passed = _mm256_sub_epi8(passed, test(_mm256_shuffle_epi8(vector, swap)));
        }
        let sums = _mm256_sad_epu8(passed, _mm256_setzero_si256());
        let sums = _mm_add_epi64(
            _mm256_castsi256_si128(sums),
            _mm256_extracti128_si256::<1>(sums),
        );
        (_mm_cvtsi128_si64(sums) + _mm_extract_epi64::<1>(sums)) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_kernel_agrees_with_the_portable_one() {
        let mut random = fastrand::Rng::with_seed(1);
        for len in 0..200 {
            let mask = [u64::MAX, 0x8100_0000_0000_0081, 0xff00_00ff_0000_0000][len % 3];
            let mut heads: Vec<u64> = (0..len).map(|_| random.u64(..) & mask).collect();
            heads.sort_unstable();
            let wide: Vec<_> = heads.iter().map(|head| head.to_be_bytes()).collect();
            let short: Vec<_> = heads
                .iter()
                .map(|head| ((head >> 32) as u32).to_be_bytes())
                .collect();
            for target in heads.iter().copied().chain([0, u64::MAX, random.u64(..)]) {
                let expected = count_below_portable(&wide, target);
                assert_eq!(expected, heads.partition_point(|&head| head < target));
                assert_eq!(count_below(&wide, target), expected);
                assert_eq!(partition_point(0..len, |at| heads[at] < target), expected);
                let target = (target >> 32) as u32;
                assert_eq!(
                    count_below(&short, target),
                    count_below_portable(&short, target)
                );
            }
        }
    }
}
