//! The choice of instruction set, and what the vector kernels share.
//!
//! A kernel is written once, generic over [`fearless_simd::Simd`], and marked `#[inline(always)]`
//! so that [`vectorized!`] compiles it for each back end.

mod buffer;
mod complex;
mod transpose;

use std::fmt;
use std::str::FromStr;

use fearless_simd::{Level, Simd, SimdBase};

pub use buffer::AlignedBuffer;
pub use complex::{ComplexVector, Eight, Lanes, inner_product, products};
pub use transpose::{SQUARE, transpose};

use padsm_common::error::Error;

/// An instruction set that this processor has. The default is the widest one.
///
/// Parse `"auto"`, `"avx512"`, `"avx2"`, `"neon"` or `"plain"` to force one.
#[derive(Clone, Copy, Debug)]
pub struct Backend(pub Token);

/// Proof that the processor has an instruction set.
#[derive(Clone, Copy, Debug)]
pub enum Token {
    #[cfg(target_arch = "x86_64")]
    Avx512(fearless_simd::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(fearless_simd::Avx2),
    #[cfg(target_arch = "aarch64")]
    Neon(fearless_simd::Neon),
    Plain(Baseline),
}

/// The instruction set that needs no detection.
#[cfg(target_arch = "x86_64")]
pub type Baseline = fearless_simd::Sse2;
#[cfg(not(target_arch = "x86_64"))]
pub type Baseline = fearless_simd::Fallback;

impl Backend {
    /// Every back end that runs on this processor, the widest first.
    pub fn available() -> Vec<Self> {
        let tokens = [
            #[cfg(target_arch = "x86_64")]
            Level::new().as_avx512().map(Token::Avx512),
            #[cfg(target_arch = "x86_64")]
            Level::new().as_avx2().map(Token::Avx2),
            #[cfg(target_arch = "aarch64")]
            Level::new().as_neon().map(Token::Neon),
            #[cfg(target_arch = "x86_64")]
            Level::baseline().as_sse2().map(Token::Plain),
            #[cfg(not(target_arch = "x86_64"))]
            Some(Token::Plain(Baseline::new())),
        ];
        tokens.into_iter().flatten().map(Self).collect()
    }
}

impl Default for Backend {
    fn default() -> Self {
        Self::available()[0]
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.pad(match self.0 {
            #[cfg(target_arch = "x86_64")]
            Token::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Token::Avx2(_) => "avx2",
            #[cfg(target_arch = "aarch64")]
            Token::Neon(_) => "neon",
            Token::Plain(_) => "plain",
        })
    }
}

impl FromStr for Backend {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let available = Self::available();
        let names: Vec<_> = available.iter().map(Self::to_string).collect();
        let wanted = if name == "auto" { &names[0] } else { name };
        match names.iter().position(|known| known == wanted) {
            Some(index) => Ok(available[index]),
            None => Err(Error::Invalid(format!(
                "this processor has no vector back end {name:?}; use auto, {}",
                names.join(", ")
            ))),
        }
    }
}

/// Evaluates an expression with `$simd` bound to the back end's token and its features enabled.
#[macro_export]
macro_rules! vectorized {
    ($backend:expr, $simd:pat => $body:expr) => {
        match $backend.0 {
            #[cfg(target_arch = "x86_64")]
            $crate::simd::Token::Avx512(token) => $crate::vectorized!(@arm token, $simd => $body),
            #[cfg(target_arch = "x86_64")]
            $crate::simd::Token::Avx2(token) => $crate::vectorized!(@arm token, $simd => $body),
            #[cfg(target_arch = "aarch64")]
            $crate::simd::Token::Neon(token) => $crate::vectorized!(@arm token, $simd => $body),
            $crate::simd::Token::Plain(token) => $crate::vectorized!(@arm token, $simd => $body),
        }
    };
    (@arm $token:ident, $simd:pat => $body:expr) => {{
        let $simd = $token;
        fearless_simd::Simd::vectorize($token, #[inline(always)] || {
            $crate::simd::align_stack();
            $body
        })
    }};
}
pub use crate::vectorized;

/// Aligns the calling kernel's stack frame to a cache line. Without an aligned local, LLVM spills vectors to unaligned
/// addresses, and up to half of those spills straddle two cache lines.
#[inline(always)]
pub fn align_stack() {
    std::hint::black_box(&mut std::mem::MaybeUninit::<Plane>::uninit());
}

/// The start index of each vector in a slice of `length` values.
#[inline(always)]
pub fn groups<S: Simd>(_: S, length: usize) -> impl Iterator<Item = usize> {
    (0..length / S::f32s::LEN).map(|group| group * S::f32s::LEN)
}

/// The vector that starts at `values[at]`.
#[inline(always)]
pub fn load<S: Simd>(simd: S, values: &[f32], at: usize) -> S::f32s {
    S::f32s::from_slice(simd, &values[at..at + S::f32s::LEN])
}

/// The sum of `values`, in an order that vectorises.
#[inline(always)]
pub fn sum(values: &[f32]) -> f32 {
    let ((chunks, rest), mut sums) = (values.as_chunks::<8>(), [0.0; 8]);
    for chunk in chunks {
        (0..8).for_each(|lane| sums[lane] += chunk[lane]);
    }
    let [a, b, c, d, e, f, g, h] = sums;
    ((a + e) + (c + g)) + ((b + f) + (d + h)) + rest.iter().sum::<f32>()
}

/// The largest magnitude of `values`. Magnitudes sort like their bits, and an integer maximum vectorises.
#[inline(always)]
pub fn peak(values: &[f32]) -> f32 {
    f32::from_bits(values.iter().fold(0, |most, value| most.max(value.abs().to_bits())))
}

/// The bytes in a cache line.
pub const LINE: usize = 64;

/// Hints that `lines` cache lines from `address` on will be read soon, and advances `address`, which need not be valid.
/// The processor drops or stalls on a burst of prefetches, so ask for a few lines at a time, with arithmetic between.
#[inline(always)]
#[cfg_attr(target_arch = "x86_64", expect(unsafe_code, reason = "Rust has no safe prefetch"))]
pub fn prefetch(address: &mut usize, lines: usize) {
    #[cfg(target_arch = "x86_64")]
    for line in 0..lines {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        // SAFETY: every x86-64 has this instruction, which reads nothing and never faults.
        unsafe {
            _mm_prefetch::<_MM_HINT_T1>(std::ptr::without_provenance(address.wrapping_add(line * LINE)))
        };
    }
    *address = address.wrapping_add(lines * LINE);
}

/// The number of values in a [`Plane`]: a multiple of every back end's width.
pub const PLANE: usize = 32;
/// The number of vectors in a plane, on the back end with the narrowest vectors.
pub const MOST_GROUPS: usize = PLANE / 4;

/// One real number from each of [`PLANE`] blocks or slots, aligned for the widest vectors.
#[derive(Clone, Copy, Debug, Default, PartialEq, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C, align(64))]
pub struct Plane(pub [f32; PLANE]);

impl AsRef<[f32]> for Plane {
    #[inline(always)]
    fn as_ref(&self) -> &[f32] {
        &self.0
    }
}

impl AsMut<[f32]> for Plane {
    #[inline(always)]
    fn as_mut(&mut self) -> &mut [f32] {
        &mut self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_available_back_end_can_be_forced_by_name() {
        for backend in Backend::available() {
            let name = backend.to_string();
            assert_eq!(name.parse::<Backend>().unwrap().to_string(), name);
        }
        let message = "mmx".parse::<Backend>().unwrap_err().to_string();
        assert!(message.contains("mmx") && message.contains("plain"), "{message}");
    }
}
