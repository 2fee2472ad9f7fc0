//! Diagnoses why a frame's body failed its CRC although its header decoded.

use num_complex::Complex32;

use super::distortion::{BodyResidual, Distortion};
use super::quality::Quality;
use crate::frame::wideband::Training;
use crate::frame::{Fec, Header};
use crate::modem::{MAX_NT, Separation, separation};
use crate::sync::{Equaliser, Lock, Symptoms};

/// Squared distance between two hypotheses, over one antenna's noise power, above which noise is ruled out as
/// the cause. At this ratio one slot in 300 000 is wrong, which is an FER of a few per cent.
const SAFE_DISTANCE: f64 = 80.0;
/// Ratio of the error powers in two parts of a frame above which one part counts as clearly worse (12 dB).
const CLEAR: f64 = 16.0;
/// The taps count as identical if the power of their responses' differences is below this fraction of the
/// responses' power (-20 dB).
const ALIKE: f32 = 0.01;
/// A wideband frame's noise counts as thermal only if at most this fraction of it is coloured like the
/// signal.
const DISTORTED: f32 = 0.3;
/// Largest phase noise that the wideband receiver tracks reliably: the variance of the phase step per block,
/// divided by the squared distance between adjacent PSK symbols.
const TRACKED_WANDER: f32 = 3e-3;
/// Low SNR is diagnosed only if the noise in a wideband body is at most this factor above the noise in the
/// training.
const UNFORESEEN: f32 = 2.5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Echoes,
    Overlap,
    Spur,
    PhaseNoise,
    Doppler,
    LowSnr,
    SwitchStuck,
    SwitchTiming,
    TapsAlike,
    Codebook,
}

impl Cause {
    pub const ALL: [Self; 10] = [
        Self::Echoes,
        Self::Overlap,
        Self::Spur,
        Self::PhaseNoise,
        Self::Doppler,
        Self::LowSnr,
        Self::SwitchStuck,
        Self::SwitchTiming,
        Self::TapsAlike,
        Self::Codebook,
    ];

    /// Returns the diagnosis as a machine-readable key, and as a sentence that gives the symptom and the fix.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Echoes => (
                "echoes",
                "echoes: each slot carries part of the slots beside it, from reflections or from the taps' own \
                 delays; send with --wideband, or lower the symbol rate",
            ),
            Self::Overlap => (
                "echoes",
                "echoes: the taps' delays cause more intersymbol interference than the equaliser can \
                 remove with these antennas; add a receive antenna, raise the power, lower --nt or the PSK \
                 order, or use stronger FEC (--fec ldpc-1/2 if there is none)",
            ),
            Self::Spur => (
                "spur",
                "a spur: there is narrowband interference in the signal's band, too unsteady to cancel; \
                 move the frequency or the oscillator's offset, or raise the power",
            ),
            Self::PhaseNoise => (
                "phase_noise",
                "phase noise: the carrier's phase wanders from block to block while its level holds; \
                 raise the symbol rate, lower the PSK order, or use a better oscillator",
            ),
            Self::Doppler => (
                "doppler",
                "Doppler: the channel changes faster than the receiver can follow it; \
                 raise the symbol rate, lower the PSK order, or move more slowly",
            ),
            Self::LowSnr => (
                "low_snr",
                "low SNR: noise, or interference as wide as the signal, is too strong for the weakest tap; \
                 raise the power, lower the PSK order or the symbol rate, or use stronger FEC (--fec ldpc-1/2 if \
                 there is none)",
            ),
            Self::SwitchStuck => (
                "switch",
                "the headers decode but the taps look alike, so the switch may not be running; \
                 try --nt 1, which needs no switch. If the switch does run, choose other taps or add an antenna",
            ),
            Self::SwitchTiming => (
                "switch",
                "the switch moves inside the pulse: each slot depends on the tap before or after it; \
                 run padsm calibrate, lower the symbol rate, or add a guard",
            ),
            Self::TapsAlike => (
                "taps_alike",
                "two of the taps look alike in this channel, so their order cannot be read; \
                 choose other taps, as --select separation does, or add an antenna",
            ),
            Self::Codebook => (
                "codebook",
                "a codebook mismatch: the frames were sent with another codebook than this receiver's; \
                 give both ends the same modem.codebook",
            ),
        }
    }

    /// Diagnoses a failed plain frame. Returns an impairment only if it dominates the measured error and is
    /// strong enough to have caused the failure. `count_gains` is a closure because it is slow and few frames
    /// need it.
    pub fn find(
        lock: &Lock,
        quality: &Quality,
        training: &Distortion,
        body: Option<&BodyResidual>,
        count_gains: impl FnOnce(&BodyResidual) -> usize,
    ) -> Option<Self> {
        let (nr, reference) = (training.nr as f64, &quality.reference);
        // The error from phase noise scales with a tap's power. Evaluate it for the weakest tap, which fails
        // first.
        let phase_noise = training.phase_variance * reference.weakest;
        let parts = [
            (Some(Self::Echoes), training.echoes),
            (Some(Self::Spur), training.spur),
            (Some(Self::PhaseNoise), phase_noise),
            (Some(Self::Doppler), training.fading),
            (Some(Self::LowSnr), training.noise),
            (None, training.image),
        ];
        let total: f64 = parts.iter().map(|part| part.1).sum();
        if !(0.0..f64::INFINITY).contains(&total) {
            return None;
        }
        let spoils = |distance: f64, power: f64| distance < safe_distance(&lock.header) * power;
        let (symbol, swap) = (reference.separation.symbol, reference.separation.swap);

        // Test for fading first: it corrupts every other measurement, including the similarity of the taps.
        if training.fading > 0.5 * total {
            return spoils(symbol.min(swap), 4.0 * total).then_some(Self::Doppler);
        }

        // `chance` estimates the probability that independent tap gains would be this close together by
        // coincidence.
        let dimensions = (lock.header.modulation.nt() - 1) as f64 * nr;
        let chance = (3.0 * total * nr / training.signal).powf(dimensions);
        let all_alike =
            reference.spread < total * (1.0 + 3.0 / dimensions.sqrt()) + 1e-3 * training.signal / nr;
        if dimensions > 0.0 && all_alike && (chance < 1e-5 || !spoils(symbol, total)) {
            return Some(Self::SwitchStuck);
        }

        // A switch that is early by whole blocks corrupts the end of the header, while the body's residual
        // looks normal.
        let is_unsteady = phase_noise + training.fading > 0.3 * total;
        if dimensions > 0.0
            && !is_unsteady
            && body.is_some_and(|body| training.last_slot > CLEAR * body.power.max(total))
        {
            return Some(Self::SwitchTiming);
        }

        // A drifting spur is cancelled better in some slots than in others, so allow the body's error to be a
        // few times the training's.
        let worst = body.map_or(total, |body| body.power.clamp(total, 8.0 * total));
        if training.spur > 0.5 * total && spoils(symbol.min(swap), worst) {
            return Some(Self::Spur);
        }

        // The preamble and header use one tap. If the body's error is far larger than theirs, tap switching
        // causes it.
        let in_training = total - phase_noise + training.phase_variance * training.signal / nr;
        if let Some(body) = body.filter(|body| body.power > 2.0 * in_training) {
            let is_cause = body.is_steady && spoils(symbol.min(swap), body.power);
            let louder = (body.signal / training.signal).max(1.0);
            return match () {
                () if body.taps_turn => is_cause.then_some(Self::Doppler),
                () if training.fading > 0.05 * body.power => None,
                // Phase noise and fading can mimic a switch fault, because their error grows with the time
                // between two slots of one tap. Give no diagnosis.
                () if is_unsteady && body.power < CLEAR * in_training => None,
                // An improper residual points to IQ imbalance, which has no diagnosis. The real-valued
                // training hardly shows it.
                () if body.is_improper && lock.header.modulation.psk() > 2 => None,
                // Differing tap delays also make the error depend on the switching, but unlike a mistimed
                // switch they leave slots with no energy.
                () if is_cause && body.follows_switching && !body.has_gaps => Some(Self::SwitchTiming),
                () if is_cause && body.follows_neighbours => Some(Self::Echoes),
                () if is_cause && body.is_immediate && body.power > CLEAR * in_training * louder => {
                    Self::by_gains(lock, training.nr, count_gains(body), body.has_gaps)
                }
                () => quality.taps_alike.then_some(Self::TapsAlike),
            };
        }

        // Fading that is partly hidden by noise can be mistaken for noise, so give no diagnosis if there are
        // signs of fading.
        if training.fading > 0.1 * total || body.is_some_and(|body| body.taps_turn) {
            return None;
        }
        let (cause, power) = parts.into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
        let only_swaps_fail = !spoils(symbol, total) && quality.taps_alike;
        if only_swaps_fail
            && spoils(swap, training.noise)
            && (cause == Some(Self::LowSnr) || swap < symbol / 16.0)
        {
            return Some(Self::TapsAlike);
        }
        cause.filter(|_| power > 0.5 * total && spoils(symbol.min(swap), total))
    }

    /// Diagnoses a failed wideband frame from its estimated impulse responses and the equaliser's statistics.
    pub fn find_wideband(header: &Header, equaliser: &Equaliser) -> Option<Self> {
        let (responses, nt) = (equaliser.responses(), header.modulation.nt());
        let taps: [_; MAX_NT] = std::array::from_fn(|member| responses.tap(member.min(nt - 1)));
        let Separation { symbol, swap } = separation(header.modulation, &taps[..nt]);
        let noise = f64::from(responses.mean_noise()) * responses.rate as f64;
        let spoils = |distance: f64| distance < safe_distance(header) * noise;
        let difference = |tap: &&[Complex32]| tap.iter().zip(taps[0]).map(|(a, b)| (a - b).norm_sqr()).sum();
        let spread =
            taps[..nt].iter().map(difference).fold(0.0, f32::max) / (responses.nr * responses.rate) as f32;
        let step = f64::from(header.modulation.symbol_distance());
        let equalised =
            f64::from(equaliser.snrs().iter().copied().fold(f32::INFINITY, f32::min)) * step * noise;
        let Symptoms { distortion, phase_noise, taps_turn, typical_noise, worst_noise } =
            equaliser.symptoms();
        // `wander` is the training's noise-to-signal ratio due to phase noise. A random walk's mean squared
        // deviation from its own mean is a sixth of the variance that it accumulates over the period.
        let wander = phase_noise * Training::FIRST.period() as f32 / 6.0;
        let is_wandering =
            distortion > DISTORTED && 3.0 * wander > responses.mean_noise() / responses.signal();
        let wanders_far = phase_noise * nt as f32 > TRACKED_WANDER * header.modulation.symbol_distance();
        let is_marginal = spoils(equalised.min(swap) / f64::from(4.0 * typical_noise.max(1.0)));
        match () {
            () if nt > 1 && spread < ALIKE * responses.signal() => Some(Self::SwitchStuck),
            () if is_wandering && wanders_far => is_marginal.then_some(Self::PhaseNoise),
            () if taps_turn => is_marginal.then_some(Self::Doppler),
            // Do not blame low SNR for signal-dependent distortion, or for noise that is absent from the
            // training: more power would not help.
            () if distortion > DISTORTED || worst_noise > UNFORESEEN * typical_noise.max(1.0) => None,
            () if typical_noise > UNFORESEEN => None,
            () if spoils(swap) && swap < symbol / 16.0 => Some(Self::TapsAlike),
            () if spoils(equalised) && equalised < symbol / 4.0 && !spoils(symbol) => Some(Self::Overlap),
            () => spoils(equalised.min(swap)).then_some(Self::LowSnr),
        }
    }

    /// Tells a mistimed switch from differing tap delays, by the number of distinct channel gains in the
    /// body. A mistimed switch gives each slot the gain of one or two taps, so there are few. Differing
    /// delays add ISI, which gives many more, if there are enough antennas and PSK phases to resolve them. A
    /// tap that is late by whole slots may give few gains too, but leaves its own slots empty (`has_gaps`).
    fn by_gains(lock: &Lock, nr: usize, gains: usize, has_gaps: bool) -> Option<Self> {
        let (nt, psk) = (lock.header.modulation.nt(), lock.header.modulation.psk());
        let would_show = psk > nt && (nr > 1 || nt == 2);
        match () {
            () if nt == 1 => None,
            () if gains > 5 * nt * nt / 4 => Some(Self::Echoes),
            () => (gains <= nt * nt && !has_gaps && would_show).then_some(Self::SwitchTiming),
        }
    }
}

/// Returns [`SAFE_DISTANCE`] divided by a conservative estimate of the coding gain of the frame's FEC.
fn safe_distance(header: &Header) -> f64 {
    SAFE_DISTANCE
        / match header.fec {
            Fec::None => 1.0,
            Fec::ThreeQuarters => 4.0,
            Fec::Ldpc(rate) => 5.0 * rate.fraction().1 as f64 / rate.fraction().0 as f64,
            _ => 7.0,
        }
}
