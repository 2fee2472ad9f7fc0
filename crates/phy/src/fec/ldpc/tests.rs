use rand::Rng;

use super::LdpcRate::*;
use super::*;
use padsm_common::math::{Random, from_db, gaussian, random};

const RATES: [LdpcRate; 5] = [OneThird, Half, TwoThirds, ThreeQuarters, FiveSixths];

fn code(rate: LdpcRate) -> Ldpc {
    Ldpc::new(Backend::default(), rate)
}

/// A random message and its coded bytes.
fn frame(code: &mut Ldpc, bytes: usize, random: &mut Random) -> (Vec<u8>, Vec<u8>) {
    let (mut message, mut coded) = (vec![0; bytes], vec![0; code.coded_bits(bytes) / 8]);
    random.fill_bytes(&mut message);
    code.encode(&message, 8 * coded.len(), &mut coded);
    (message, coded)
}

/// The LLRs of BPSK in Gaussian noise, at an Es/N0 in dB.
fn received(coded: &[u8], snr_db: f64, random: &mut Random) -> Vec<f32> {
    let mean = 4.0 * from_db(snr_db);
    let signs = coded.iter().flat_map(|byte| (0..8).map(move |bit| 1.0 - 2.0 * f64::from(byte << bit >> 7)));
    signs.map(|sign| (sign * mean + (2.0 * mean).sqrt() * gaussian(random)) as f32).collect()
}

/// Each expected value is the CRC-32 of the codeword from py3gpp 0.6's `nrLDPCEncode` and `nrRateMatchLDPC`.
/// The cases cover every lifting set and every row of both base graphs.
#[test]
fn codewords_are_those_of_an_outside_encoder() {
    #[rustfmt::skip]
    let cases = [
        (OneThird, 4, 0x4dfa92c5), (FiveSixths, 4, 0x30776bd7), (Half, 24, 0x44edeb1d),
        (ThreeQuarters, 38, 0x07a15ff9), (TwoThirds, 78, 0xa108718f), (OneThird, 250, 0x809d121f),
        (OneThird, 480, 0xd37a58ce), (ThreeQuarters, 39, 0xec7b26d9), (FiveSixths, 140, 0xe9c515b1),
        (ThreeQuarters, 281, 0xffb6fd28), (Half, 754, 0x94016fb8), (OneThird, 1056, 0x1470d337),
        (OneThird, 571, 0x0ea539be), (OneThird, 600, 0x484b1e56), (OneThird, 650, 0x439ae3dc),
        (OneThird, 700, 0x05a5f9fb), (OneThird, 754, 0x1087c6f8), (OneThird, 850, 0x4c3f9550),
        (OneThird, 950, 0x7a3f68d5), (OneThird, 130, 0x9765e50b), (OneThird, 170, 0xf37235b9),
        (OneThird, 220, 0xde0747dc), (OneThird, 300, 0xd0575eb7), (OneThird, 280, 0xef4b01e0),
        (OneThird, 390, 0x705b6ad0), (OneThird, 64, 0x2f648474),
    ];
    for (rate, bytes, crc) in cases {
        let message = Vec::from_iter((0..bytes).map(|i| ((31 * i * i + 7 * i + 1) % 251) as u8));
        let mut coded = vec![0; code(rate).coded_bits(bytes) / 8];
        code(rate).encode(&message, 8 * coded.len(), &mut coded);
        let mut place = interleaver(coded.len());
        let in_order = Vec::from_iter((0..coded.len()).map(|_| coded[place()]));
        assert_eq!(crc32fast::hash(&in_order), crc, "{rate:?}, {bytes} bytes");
    }
}

#[test]
fn every_length_comes_back_with_and_without_the_decoder() {
    let mut random = random(1, &[]);
    for rate in RATES {
        let mut code = code(rate);
        for bytes in (0..100).chain((100..1100).step_by(19)).chain([480, 481, 1056, 1057, 1504, 2113, 8230]) {
            let ((message, coded), mut decoded) = (frame(&mut code, bytes, &mut random), vec![0; bytes]);
            let (numerator, denominator) = rate.fraction();
            assert!((0..=8).contains(&(coded.len() - (bytes * denominator).div_ceil(numerator))));
            code.decode_clean(&coded, 8 * coded.len(), &mut decoded);
            assert_eq!(decoded, message, "{rate:?}, {bytes} bytes");
            decoded.fill(0);
            let converged = code.decode_checked(&received(&coded, 12.0, &mut random), &mut decoded);
            assert!(converged && decoded == message, "{rate:?}, {bytes} bytes");
        }
    }
}

#[test]
fn every_back_end_decodes_alike_even_when_it_fails() {
    let (mut random, mut verdicts) = (random(2, &[]), [0; 2]);
    for (rate, snr_db) in RATES.into_iter().zip([-4.4, -2.1, -0.1, 1.0, 2.1]) {
        for bytes in [4, 20, 64, 130, 300, 1056, 1504] {
            let llrs = received(&frame(&mut code(rate), bytes, &mut random).1, snr_db, &mut random);
            let results = Vec::from_iter(Backend::available().into_iter().map(|backend| {
                let (mut code, mut decoded) = (Ldpc::new(backend, rate), vec![0; bytes]);
                (code.decode_checked(&llrs, &mut decoded), decoded)
            }));
            assert!(results.iter().all(|result| *result == results[0]), "{rate:?}, {bytes} bytes");
            verdicts[usize::from(results[0].0)] += 1;
        }
    }
    assert!(verdicts.iter().all(|&count| count >= 5), "{verdicts:?}");
}

/// AFF3CT's reference for N=1024, K=512 and 10 iterations of layered offset min-sum is 9.1e-3 at an Eb/N0 of 2 dB.
#[test]
fn the_frame_error_rate_is_the_published_one() {
    let (mut random, mut code, mut decoded) = (random(3, &[]), code(Half), [0; 64]);
    code.max_iterations = 10;
    let lost = (0..8000).filter(|_| {
        let (message, coded) = frame(&mut code, 64, &mut random);
        let converged = code.decode_checked(&received(&coded, 2.0 - 3.0103, &mut random), &mut decoded);
        assert!(!converged || decoded[..] == message);
        decoded[..] != message
    });
    let rate = lost.count() as f64 / 8000.0;
    assert!((6e-3..13e-3).contains(&rate), "{rate}");
}

#[test]
fn a_burst_of_erasures_is_shared_among_the_code_blocks() {
    let (mut random, mut code, mut decoded) = (random(4, &[]), code(Half), vec![0; 1504]);
    for start in (0..15_000).step_by(1000) {
        let (message, coded) = frame(&mut code, 1504, &mut random);
        let mut llrs = received(&coded, 10.0, &mut random);
        llrs[start..start + 9000].fill(f32::NAN);
        assert!(code.decode_checked(&llrs, &mut decoded) && decoded == message, "from {start}");
    }
}

#[test]
fn silence_and_noise_are_no_codeword() {
    let (mut random, mut code) = (random(5, &[]), code(ThreeQuarters));
    let noise = Vec::from_iter((0..code.coded_bits(200)).map(|_| gaussian(&mut random) as f32));
    for scale in [0.0, 3.0, f32::INFINITY] {
        assert!(
            !code.decode_checked(&Vec::from_iter(noise.iter().map(|value| value * scale)), &mut [0; 200])
        );
    }
}
