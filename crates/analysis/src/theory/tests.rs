use std::f64::consts::TAU;

use num_complex::Complex64;
use rand::RngExt;

use super::*;
use padsm_common::math::q_function;
use padsm_common::math::{complex_gaussian, from_db, random};

fn theory(nt: usize, psk: usize, nr: usize, k_factor: f64) -> Theory {
    Theory::new(Model { modulation: Modulation::new(nt, psk).unwrap(), nr, k_factor })
}

#[track_caller]
fn assert_near(value: f64, expected: f64, share: f64) {
    assert!((value / expected - 1.0).abs() < share, "{value:e} is not within {share} of {expected:e}");
}

fn digits(number: usize, base: usize, count: usize) -> Vec<usize> {
    (0..count).map(|place| number / base.pow(place as u32) % base).collect()
}

fn symbol(phase: usize, psk: usize) -> Complex64 {
    Complex64::cis(TAU * phase as f64 / psk as f64)
}

/// Every codeword with its bits, the identity first.
fn codewords(modulation: Modulation) -> Vec<(Codeword, u32)> {
    let (nt, psk) = (modulation.nt(), modulation.psk());
    let with_phases = |position: usize| {
        (0..psk.pow(nt as u32)).map(move |number| {
            let phases = digits(number, psk, nt);
            let push = |bits, &phase: &usize| bits << modulation.psk_bits() | gray(phase as u32);
            let bits = phases.iter().fold(gray(position as u32), push);
            (
                Codeword { rows: (0..nt).map(|t| modulation.codebook()[position].row(t)).collect(), phases },
                bits,
            )
        })
    };
    (0..modulation.codebook().len()).flat_map(with_phases).collect()
}

/// Returns the matrix `Φ·(X − X̂)`: the difference of the sent and decided codewords, with its rows rotated
/// by the phase `state`.
fn difference(psk: usize, state: &[usize], sent: &Codeword, decided: &Codeword) -> Vec<Vec<Complex64>> {
    let mut rows = vec![vec![Complex64::ZERO; state.len()]; state.len()];
    for (word, sign) in [(sent, 1.0), (decided, -1.0)] {
        for (t, (&row, phase)) in word.rows.iter().zip(&word.phases).enumerate() {
            rows[row][t] += symbol(phase + state[row], psk) * sign;
        }
    }
    rows
}

/// Computes the MGF by brute force, as a check that uses neither cycles nor eigenvectors. With
/// `B = I + a·σ²·Δ·Δᴴ`, it is `(exp(−K·(Nt − 1ᵀ·B⁻¹·1)) / det B)^Nr`, averaged over every phase state.
fn brute_mgf(model: &Model, sent: &Codeword, decided: &Codeword, a: f64) -> f64 {
    let (nt, psk) = (model.modulation.nt(), model.modulation.psk());
    let of_state = |state: usize| {
        let delta = difference(psk, &digits(state, psk, nt), sent, decided);
        let entry = |i: usize, j: usize| {
            let inner: Complex64 = delta[i].iter().zip(&delta[j]).map(|(a, b)| a * b.conj()).sum();
            inner * a / (model.k_factor + 1.0) + f64::from(u8::from(i == j))
        };
        let mut rows: Vec<Vec<_>> =
            (0..nt).map(|i| (0..nt).map(|j| entry(i, j)).chain([Complex64::ONE]).collect()).collect();
        let (mut determinant, mut form) = (1.0, 0.0);
        for i in 0..nt {
            let pivot = rows[i].clone();
            determinant *= pivot[i].re;
            form += pivot[nt].norm_sqr() / pivot[i].re;
            for row in &mut rows[i + 1..] {
                let factor = row[i] / pivot[i];
                row.iter_mut().zip(&pivot).for_each(|(entry, above)| *entry -= factor * above);
            }
        }
        ((-model.k_factor * (nt as f64 - form)).exp() / determinant).powi(model.nr as i32)
    };
    // A phase common to all taps does not change the result, so the last tap's phase is fixed at zero.
    let states = psk.pow(nt as u32 - 1);
    (0..states).map(of_state).sum::<f64>() / states as f64
}

#[test]
fn the_integral_gives_the_q_function_and_the_rayleigh_formula() {
    for snr in [-30.0, -10.0, 0.0, 10.0, 20.0, 30.0].map(from_db) {
        assert_near(craig(snr, |a| [(-a).exp()])[0], q_function((snr / 4.0).sqrt()), 1e-6);
        assert_near(craig(snr, |a| [1.0 / (1.0 + a)])[0], 0.5 - 0.5 * (snr / (8.0 + snr)).sqrt(), 1e-6);
    }
}

/// The expected values come from an independent model, by brute force.
#[test]
fn the_sums_are_the_known_ones() {
    let bounds = |nt, psk| theory(nt, psk, 2, 12.0).bounds(from_db(25.0));
    assert_near(bounds(3, 4).reference_sum, 8.41633e-4, 1e-5);
    assert_near(bounds(3, 4).union_bound, 8.41633e-4, 1e-5);
    assert_near(bounds(4, 2).reference_sum, 1.72647e-3, 1e-5);
    assert_near(bounds(4, 2).union_bound, 1.47046e-3, 1e-5);
    assert_near(bounds(3, 8).reference_sum, 8.18180e-4, 1e-5);
}

#[test]
fn the_sums_over_cycle_types_equal_those_over_all_pairs() {
    let own =
        Modulation::new(3, 2).unwrap().with_codebook(&[[1, 2, 0], [0, 1, 2], [2, 0, 1], [0, 2, 1]]).unwrap();
    for (theory, db) in [
        (theory(1, 16, 3, 1.0), 20.0),
        (theory(2, 8, 1, 5.0), 15.0),
        (theory(3, 2, 2, 0.0), 5.0),
        (theory(3, 2, 4, 3.0), 12.0),
        (Theory::new(Model { modulation: own, nr: 2, k_factor: 4.0 }), 10.0),
    ] {
        let words = codewords(theory.model.modulation);
        let from = |(sent, bits): &(Codeword, u32)| {
            let term = |(decided, other): &(Codeword, u32)| {
                let [pep] = craig(from_db(db), |a| [brute_mgf(&theory.model, sent, decided, a.min(1e9))]);
                f64::from((bits ^ other).count_ones()) * pep
            };
            words.iter().map(term).sum::<f64>() / f64::from(theory.model.modulation.block_bits())
        };
        let bounds = theory.bounds(from_db(db));
        assert_near(bounds.reference_sum, from(&words[0]), 1e-7);
        assert_near(bounds.union_bound, words.iter().map(from).sum::<f64>() / words.len() as f64, 1e-7);
    }
}

#[test]
fn long_cycles_have_the_mgf_that_brute_force_gives() {
    let mut random = random(1, &[]);
    for (nt, psk) in [(3, 16), (4, 8), (5, 4), (6, 2), (6, 4)] {
        let theory = theory(nt, psk, 2, 2.0);
        for _ in 0..20 {
            let [sent, decided] = [(); 2].map(|()| {
                let book = theory.model.modulation.codebook();
                let entry = book[random.random_range(0..book.len())];
                let phases = (0..nt).map(|_| random.random_range(0..psk)).collect();
                Codeword { rows: (0..nt).map(|t| entry.row(t)).collect(), phases }
            });
            let mgf = Pair::new(&theory, &sent, &decided).mgf(0.7);
            assert_near(mgf, brute_mgf(&theory.model, &sent, &decided, 0.7), 1e-9);
        }
    }
}

#[test]
fn the_averaged_pep_is_the_mean_of_the_conditional_one() {
    let (theory, mut random) = (theory(3, 4, 1, 3.0), random(2, &[]));
    let sent = Codeword { rows: vec![0, 1, 2], phases: vec![0, 3, 1] };
    let decided = Codeword { rows: vec![1, 2, 0], phases: vec![2, 0, 1] };
    let mut conditional = || {
        let delta = difference(4, &digits(random.random_range(0..64), 4, 3), &sent, &decided);
        let gains = [(); 3].map(|()| complex_gaussian(&mut random) * 0.5 + 0.75f32.sqrt());
        let gains = gains.map(|gain| Complex64::new(gain.re.into(), gain.im.into()));
        let column = |t: usize| (0..3).map(|row| gains[row] * delta[row][t]).sum::<Complex64>().norm_sqr();
        conditional_pep(4.0, (0..3).map(column).sum())
    };
    let mean = (0..200_000).map(|_| conditional()).sum::<f64>() / 200_000.0;
    assert_near(Pair::new(&theory, &sent, &decided).pep(4.0), mean, 0.01);
}

/// The paper's Theorem 1 bounds the integral of `sin^(2·Gd) θ / π` by 1/2. Its exact value for Nr = 1, 2, 3
/// is 1/4, 3/16 and 5/32, so the union bound tends to twice that times the asymptote.
#[test]
fn the_union_bound_settles_at_its_known_share_of_the_asymptote() {
    for (nr, share) in [(1, 0.5), (2, 0.375), (3, 0.3125)] {
        for (nt, psk, k_factor) in [(1, 4, 2.0), (2, 16, 0.0), (3, 8, 1.0), (4, 8, 12.0), (5, 2, 0.5)] {
            let bounds = theory(nt, psk, nr, k_factor).bounds(1e10);
            assert_near(bounds.union_bound / bounds.asymptote, share, 1e-4);
        }
    }
}
