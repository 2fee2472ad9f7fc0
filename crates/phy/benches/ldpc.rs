//! The speed of the LDPC code alone, in message bits: `cargo bench -p padsm-phy`.
//!
//! The message is one whole code block of base graph 1, at rate 1/2.

use std::hint::black_box;
use std::time::Instant;

use padsm_common::math::{gaussian, random};
use padsm_phy::fec::{Code, Ldpc, LdpcRate};
use padsm_phy::simd::Backend;
use rand::Rng;

const BYTES: usize = 1056;

/// Returns the throughput of `work` in Mbit/s of message bits, as the median of nine rounds.
fn rate(mut work: impl FnMut()) -> f64 {
    let mut rounds = [(); 9].map(|()| {
        let start = Instant::now();
        (0..300).for_each(|_| work());
        (300 * 8 * BYTES) as f64 / start.elapsed().as_secs_f64() / 1e6
    });
    *rounds.select_nth_unstable_by(4, f64::total_cmp).1
}

fn main() {
    let (mut random, mut message, mut decoded, mut coded) =
        (random(1, &[]), [0; BYTES], [0; BYTES], [0; 2 * BYTES]);
    random.fill_bytes(&mut message);
    for backend in Backend::available() {
        let mut code = Ldpc::new(backend, LdpcRate::Half);
        code.max_iterations = 6;
        let encoder = rate(|| code.encode(black_box(&message), 16 * BYTES, &mut coded));
        let [clear, hopeless] =
            [0.7, 1.0].map(|sigma| {
                let bits = coded.iter().flat_map(|byte| (0..8).map(move |bit| f64::from(byte << bit >> 7)));
                Vec::from_iter(bits.map(|bit| {
                    (2.0 * (1.0 - 2.0 * bit + sigma * gaussian(&mut random)) / sigma / sigma) as f32
                }))
            });
        assert!(code.decode_checked(&clear, &mut decoded) && decoded == message);
        // These LLRs never converge, so the decoder cannot stop early.
        let decoder = rate(|| assert!(!code.decode_checked(black_box(&hopeless), &mut decoded)));
        println!("{backend}: encoder {encoder:.0} Mbit/s, decoder {decoder:.0} Mbit/s at 6 iterations");
    }
}
