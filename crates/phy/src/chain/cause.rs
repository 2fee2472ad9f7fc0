//! Why a frame whose header decoded failed its CRC.

use num_complex::Complex32;

use super::distortion::{BodyResidual, Distortion};
use super::quality::Quality;
use crate::frame::wideband::Training;
use crate::frame::{Fec, Header};
use crate::modem::{MAX_NT, Separation, separation};
use crate::sync::{Equaliser, Lock, Symptoms};

/// An error event whose squared distance is this many times the noise power of an antenna comes once in
/// 300 000 slots, which costs a few frames in a hundred.
const SAFE_DISTANCE: f64 = 80.0;
/// The factor by which the error in one part of a frame has to exceed that in another, to stand out clearly.
const CLEAR: f64 = 16.0;
/// The power of the difference between the taps' responses, over their own, under which they are all one: -20 dB.
const ALIKE: f32 = 0.01;
/// The share of a wideband frame's noise that may have the signal's spectrum, if that noise is to count as thermal.
const DISTORTED: f32 = 0.3;
/// The variance of the phase's step from block to block that the wideband receiver follows with ease, over the squared
/// distance between neighbouring symbols.
const TRACKED_WANDER: f32 = 3e-3;
/// The factor by which a wideband body's noise may exceed the training's, if that noise is to be the cause.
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

    /// A key for scripts, and a sentence for people with what was seen and what to try.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Echoes => (
                "echoes",
                "echoes: each slot carries part of the slots beside it, from reflections or from the taps' own \
                 delays; send with --wideband, or lower the symbol rate",
            ),
            Self::Overlap => (
                "echoes",
                "echoes: the taps' slots overlap more than the equaliser can undo with these antennas; \
                 add an antenna or --fec 1/2, raise the power, or lower nt or the PSK order",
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
                 raise the power, lower the PSK order or the symbol rate, or add --fec 1/2",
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

    /// The cause that the measurements support, if one of them both stands out and is strong enough to
    /// have spoilt the frame. Few frames need `count_gains`, which is slow.
    pub fn find(
        lock: &Lock,
        quality: &Quality,
        training: &Distortion,
        body: Option<&BodyResidual>,
        count_gains: impl FnOnce(&BodyResidual) -> usize,
    ) -> Option<Self> {
        let (nr, reference) = (training.nr as f64, &quality.reference);
        // Phase noise grows with a tap's power, and the weakest tap decides.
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

        // Fading spoils every other measurement, including how alike the taps look.
        if training.fading > 0.5 * total {
            return spoils(symbol.min(swap), 4.0 * total).then_some(Self::Doppler);
        }

        // The chance that taps which do differ come this close to each other.
        let dimensions = (lock.header.modulation.nt() - 1) as f64 * nr;
        let chance = (3.0 * total * nr / training.signal).powf(dimensions);
        let all_alike =
            reference.spread < total * (1.0 + 3.0 / dimensions.sqrt()) + 1e-3 * training.signal / nr;
        if dimensions > 0.0 && all_alike && (chance < 1e-5 || !spoils(symbol, total)) {
            return Some(Self::SwitchStuck);
        }

        // A switch that is whole blocks early cuts into the header, and leaves a body that looks sound.
        let is_unsteady = phase_noise + training.fading > 0.3 * total;
        if dimensions > 0.0
            && !is_unsteady
            && body.is_some_and(|body| training.last_slot > CLEAR * body.power.max(total))
        {
            return Some(Self::SwitchTiming);
        }

        // A spur that wanders is cancelled better in some slots than in others, so the body may be a few times worse.
        let worst = body.map_or(total, |body| body.power.clamp(total, 8.0 * total));
        if training.spur > 0.5 * total && spoils(symbol.min(swap), worst) {
            return Some(Self::Spur);
        }

        // The training is on one tap. What is far stronger in the body comes with the changes of tap.
        let in_training = total - phase_noise + training.phase_variance * training.signal / nr;
        if let Some(body) = body.filter(|body| body.power > 2.0 * in_training) {
            let is_cause = body.is_steady && spoils(symbol.min(swap), body.power);
            let louder = (body.signal / training.signal).max(1.0);
            return match () {
                () if body.taps_turn => is_cause.then_some(Self::Doppler),
                () if training.fading > 0.05 * body.power => None,
                // A moving carrier hurts most where a tap's slots lie far apart, which also follows the switching.
                () if is_unsteady && body.power < CLEAR * in_training => None,
                // An IQ imbalance hardly shows in the training, whose symbols are real.
                () if body.is_improper && lock.header.modulation.psk() > 2 => None,
                // Taps whose delays differ also follow the switching, and they leave slots empty.
                () if is_cause && body.follows_switching && !body.has_gaps => Some(Self::SwitchTiming),
                () if is_cause && body.follows_neighbours => Some(Self::Echoes),
                () if is_cause && body.is_immediate && body.power > CLEAR * in_training * louder => {
                    Self::by_gains(lock, training.nr, count_gains(body), body.has_gaps)
                }
                () => quality.taps_alike.then_some(Self::TapsAlike),
            };
        }

        // What is left of fading that noise hides in part may pass for noise itself.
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

    /// The cause of a wideband frame's failure, from its responses and from what the equaliser made of them.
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
        // The part of the training's noise that phase noise explains, against the signal. A random walk strays from
        // its mean by a sixth of its variance over the whole period.
        let wander = phase_noise * Training::FIRST.period() as f32 / 6.0;
        let is_wandering =
            distortion > DISTORTED && 3.0 * wander > responses.mean_noise() / responses.signal();
        let wanders_far = phase_noise * nt as f32 > TRACKED_WANDER * header.modulation.symbol_distance();
        let is_marginal = spoils(equalised.min(swap) / f64::from(4.0 * typical_noise.max(1.0)));
        match () {
            () if nt > 1 && spread < ALIKE * responses.signal() => Some(Self::SwitchStuck),
            () if is_wandering && wanders_far => is_marginal.then_some(Self::PhaseNoise),
            () if taps_turn => is_marginal.then_some(Self::Doppler),
            // More power would not help against noise that comes with the signal, or that the training did not see.
            () if distortion > DISTORTED || worst_noise > UNFORESEEN * typical_noise.max(1.0) => None,
            () if typical_noise > UNFORESEEN => None,
            () if spoils(swap) && swap < symbol / 16.0 => Some(Self::TapsAlike),
            () if spoils(equalised) && equalised < symbol / 4.0 && !spoils(symbol) => Some(Self::Overlap),
            () => spoils(equalised.min(swap)).then_some(Self::LowSnr),
        }
    }

    /// The cause of an error that comes with the changes of tap, from the count of gains in the body.
    /// A mistimed switch gives each slot the gain of one or two taps. Taps whose delays differ add other
    /// slots' symbols to it, which makes many more, given enough antennas and PSK steps to show them.
    /// A tap that is whole slots late may make few, but it leaves its own slots empty.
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

/// [`SAFE_DISTANCE`], less most of the code's gain.
fn safe_distance(header: &Header) -> f64 {
    SAFE_DISTANCE
        / match header.fec {
            Fec::None => 1.0,
            Fec::ThreeQuarters => 4.0,
            Fec::Ldpc(rate) => 5.0 * rate.fraction().1 as f64 / rate.fraction().0 as f64,
            _ => 7.0,
        }
}
