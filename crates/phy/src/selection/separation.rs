//! Selection by separation: among the strongest taps, the set that is easiest to tell apart.

use num_complex::{Complex32, Complex64};

use super::{Listener, Plan, Sounded, strongest};
use crate::modem::{MAX_NR, Modulation, separation};
use padsm_common::error::Result;
use padsm_common::math::{narrow, phasor, widen};

/// How many of the strongest taps are considered.
pub const CANDIDATES: usize = 8;

/// Returns the `nt` candidates that maximise the minimum Euclidean distance, over two error events: one wrong
/// PSK symbol, and a swap of two taps. They keep their order, and earlier candidates win a tie.
pub fn most_separated(modulation: Modulation, candidates: &[Sounded]) -> Vec<usize> {
    let candidates = &candidates[..candidates.len().min(CANDIDATES)];
    // `nearest[i][j]` is the distance of swapping taps `i` and `j`. The diagonal holds the distance of a PSK
    // error on one tap.
    let mut nearest = [[0.0; CANDIDATES]; CANDIDATES];
    for (i, (_, a)) in candidates.iter().enumerate() {
        nearest[i][i] = separation(modulation, &[*a]).symbol;
        candidates[..i]
            .iter()
            .enumerate()
            .for_each(|(j, (_, b))| nearest[i][j] = separation(modulation, &[*a, *b]).swap);
    }
    let members = |set: u32| (0..candidates.len()).filter(move |i| set >> i & 1 == 1);
    let worst = |set: u32| {
        let pairs = members(set).flat_map(|i| members(set).take_while(move |&j| j <= i).map(move |j| (i, j)));
        pairs.map(|(i, j)| nearest[i][j]).fold(f64::INFINITY, f64::min)
    };
    let sets = (0..1u32 << candidates.len()).rev().filter(|set| set.count_ones() as usize == modulation.nt());
    let best = sets.map(|set| (set, worst(set))).max_by(|a, b| a.1.total_cmp(&b.1));
    best.map_or(Vec::new(), |(set, _)| members(set).map(|i| candidates[i].0).collect())
}

/// A phase-coherent sweep: the complex gain of each of `taps` from the antenna that sends the beacon.
///
/// The first tap, which should be the strongest, is visited between all the others. Each phase is
/// relative to the two visits around it, so the oscillators' drift cancels. A listener that cannot keep phase
/// gives magnitudes, which is the worst case for telling taps apart.
pub fn sound(
    listener: &mut dyn Listener,
    plan: Plan,
    sps: usize,
    beacon_offset: f64,
    taps: &[usize],
) -> Result<Vec<Complex32>> {
    let Some((&anchor, others)) = taps.split_first() else { return Ok(Vec::new()) };
    let (origin, cycles) = (listener.position(), (super::meter::BEACON + beacon_offset) / sps as f64);
    let coherent = listener.keeps_phase();
    let mut samples = vec![Complex32::ZERO; plan.dwell * sps];
    // Subtracting a dwell's mean would remove a beacon on DC, so DC is then measured with no tap selected.
    let mut known_dc = None;
    if cycles.abs() * (samples.len() as f64) < 1.5 {
        listener.listen(None, plan.discard * sps, &mut samples)?;
        known_dc = Some(samples.iter().sum::<Complex32>() / samples.len() as f32);
    }
    let mut visit = |tap: usize| -> Result<(f64, Complex64)> {
        listener.listen(Some(tap), plan.discard * sps, &mut samples)?;
        let start = listener.position().saturating_sub(origin) as f64 - samples.len() as f64;
        let dc = known_dc.unwrap_or_else(|| samples.iter().sum::<Complex32>() / samples.len() as f32);
        let still = samples
            .iter()
            .enumerate()
            .map(|(n, sample)| (sample - dc) * phasor(-cycles * (start + n as f64)));
        let mean = still.sum::<Complex32>() / samples.len() as f32;
        Ok((start, if mean.is_finite() { widen(mean) } else { Complex64::ZERO }))
    };
    let mut before = visit(anchor)?;
    let mut gains = vec![Complex64::from(before.1.norm())];
    for &tap in others {
        let ((time, gain), after) = (visit(tap)?, visit(anchor)?);
        let drift = (after.1 * before.1.conj()).arg() * (time - before.0) / (after.0 - before.0);
        gains.push(if coherent {
            gain * Complex64::cis(-before.1.arg() - drift)
        } else {
            gain.norm().into()
        });
        before = after;
    }
    Ok(gains.into_iter().map(narrow).collect())
}

/// Measures the complex gains of a sweep's strongest taps, once for each UE antenna that can send the beacon.
pub fn sound_strongest(
    listener: &mut dyn Listener,
    plan: Plan,
    sps: usize,
    beacon_offset: f64,
    rssi_db: &[f64],
) -> Result<Vec<Sounded>> {
    let taps = strongest(rssi_db, CANDIDATES);
    let mut sounded: Vec<Sounded> = taps.iter().map(|&tap| (tap, Default::default())).collect();
    for antenna in 0..MAX_NR {
        if listener.beacon_from(antenna) {
            let gains = sound(listener, plan, sps, beacon_offset, &taps)?;
            sounded.iter_mut().zip(gains).for_each(|((_, known), gain)| known[antenna] = gain);
        }
    }
    listener.beacon_from(0);
    Ok(sounded)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_strong_tap_that_looks_like_another_gives_way_to_a_weaker_one() {
        let tap = |tap, gain: Complex32| (tap, [gain, Complex32::ZERO, Complex32::ZERO, Complex32::ZERO]);
        let candidates =
            [tap(7, 2.0.into()), tap(3, Complex32::I * 1.99), tap(9, 1.0.into()), tap(1, 0.1.into())];
        assert_eq!(most_separated(Modulation::new(2, 4).unwrap(), &candidates), [7, 9]);
        assert_eq!(most_separated(Modulation::new(1, 4).unwrap(), &candidates), [7]);
    }
}
