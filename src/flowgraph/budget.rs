//! Computes a flowgraph's bit rates, bandwidth, link budget and delay spread.
//!
//! These use the emulator's true channel gains. They are for planning, and the receiver never sees them.

use num_complex::{Complex32, Complex64};

use super::Flowgraph;
use padsm_channel::{Fading, Geometry, Setup};
use padsm_common::math::{from_db, q_function, to_db, widen};
use padsm_phy::frame::{
    self,
    wideband::{ECHO_REACH, SPAN},
};
use padsm_phy::modem::{MAX_NR, Separation, separation, swap_share};
use padsm_phy::waveform::{occupied_bandwidth, sinc};

pub struct Budget {
    /// The raw bit rate during a frame's body. `net_rate` is the payload bit rate over whole frames.
    pub gross_rate: f64,
    pub net_rate: f64,
    pub frame_slots: usize,
    /// The 99% occupied bandwidth of the radiated signal, in Hz.
    pub bandwidth: f64,
    /// The chosen taps, in ascending order.
    pub taps: Vec<TapBudget>,
    pub noise_dbm: Option<f64>,
    /// The delay spread in seconds, from the earliest chosen tap to the latest one's last echo. If the
    /// channel is flat, this is the spread that the tap delays would have.
    pub delay_spread: f64,
    /// The chosen taps in the order in which they are sent.
    pub order: Vec<usize>,
    /// The fraction of the received power that is ISI for the plain (matched-filter) receiver.
    pub plain_interference: f64,
    /// The share of the received power that lies outside the delays which the wideband receiver equalises.
    pub wideband_interference: f64,
    /// The longest propagation delay through the waveguide to a chosen tap, in seconds.
    pub guide_delay: f64,
    /// The minimum distances of the two error events, a PSK symbol error and a swap of two taps, at unit
    /// transmit power.
    pub separation: Separation,
}

pub struct TapBudget {
    pub tap: usize,
    /// The distance in metres, and the path loss in dB with line of sight and no shadowing. `None` for a
    /// measured channel.
    pub path: Option<(f64, f64)>,
    /// The received power in this seed's channel, averaged over the antennas.
    pub received_dbm: f64,
    pub delay: f64,
}

/// Returns one unit-energy pulse as received from `tap` at `antenna` at time 0, with an extra `delay` in
/// seconds on top of the paths' own. The samples start [`sinc::REACH`] samples early.
fn received_pulse(
    setup: &Setup,
    fading: &Fading,
    (tap, antenna): (usize, usize),
    delay: f64,
) -> Vec<Complex64> {
    let pulse = unit_pulse(setup);
    let longest = ((delay + fading.longest_echo()) * setup.sample_rate()).ceil() as usize;
    let mut received = vec![Complex64::ZERO; longest + 2 * sinc::REACH + 2 + pulse.len()];
    fading.paths(tap, antenna, 0.0, |gain, excess| {
        let (first, weights) = sinc::weights((delay + excess) * setup.sample_rate() + sinc::REACH as f64);
        for (lag, &weight) in (first as usize..).zip(weights) {
            let gain = widen(gain * weight);
            received[lag..].iter_mut().zip(&pulse).for_each(|(sum, sample)| *sum += gain * sample);
        }
    });
    received
}

fn unit_pulse(setup: &Setup) -> Vec<f64> {
    let pulse = setup.waveform.samples();
    let norm = pulse.iter().map(|x| x * x).sum::<f64>().sqrt();
    pulse.iter().map(|x| x / norm).collect()
}

/// Returns the effective gain from `tap` to `antenna` at time 0. With echoes, its phase is that at the
/// carrier, and its power is the energy of one pulse received over all paths.
fn pulse_gain(setup: &Setup, fading: &Fading, tap: usize, antenna: usize) -> Complex32 {
    let at_carrier = fading.gain(tap, antenna, 0.0);
    if !fading.has_echoes() {
        return at_carrier;
    }
    let energy: f64 =
        received_pulse(setup, fading, (tap, antenna), 0.0).iter().map(Complex64::norm_sqr).sum();
    Complex32::from_polar(energy.sqrt() as f32, at_carrier.arg())
}

/// Lists every (tap, antenna) pair for `taps`, with that tap's delay in seconds relative to the earliest tap.
fn links(setup: &Setup, fading: &Fading, taps: &[usize]) -> Vec<((usize, usize), f64)> {
    let delay = |tap: usize| if setup.tap_delays { fading.delay(tap).total() } else { 0.0 };
    let earliest = taps.iter().map(|&tap| delay(tap)).fold(f64::INFINITY, f64::min);
    let links = taps.iter().flat_map(|&tap| (0..fading.nr()).map(move |antenna| (tap, antenna)));
    links.map(|link| (link, delay(link.0) - earliest)).collect()
}

/// Returns the ISI as a fraction of the matched filter's output power, at the best common timing for all of
/// `taps`.
fn plain_interference(setup: &Setup, fading: &Fading, taps: &[usize]) -> f64 {
    let (pulse, sps, mut powers) = (unit_pulse(setup), setup.waveform.sps(), Vec::new());
    for (link, delay) in links(setup, fading, taps) {
        let received = received_pulse(setup, fading, link, delay);
        powers.resize(powers.len().max(received.len() + pulse.len()), 0.0);
        for (end, power) in powers.iter_mut().enumerate() {
            let products = pulse
                .iter()
                .rev()
                .enumerate()
                .filter_map(|(back, sample)| Some(received.get(end.checked_sub(back)?)? * sample));
            *power += products.sum::<Complex64>().norm_sqr();
        }
    }
    let Some(best) = (0..powers.len()).max_by(|&a, &b| powers[a].total_cmp(&powers[b])) else { return 0.0 };
    (1.0 - powers[best] / powers[best % sps..].iter().step_by(sps).sum::<f64>()).max(0.0)
}

/// The share of the paths' power that the wideband receiver does not equalise: a tap's strong paths outside the best
/// [`SPAN`] slots of delay, or any paths outside the best [`ECHO_REACH`].
fn wideband_interference(setup: &Setup, fading: &Fading, taps: &[usize]) -> f64 {
    let (mut all, mut strong) = (Vec::new(), Vec::new());
    for ((tap, antenna), delay) in links(setup, fading, taps) {
        let first = all.len();
        fading.paths(tap, antenna, 0.0, |gain, excess| {
            all.push(((delay + excess) * setup.symbol_rate, f64::from(gain.norm_sqr())));
        });
        let peak = all[first..].iter().map(|&(_, power)| power).fold(0.0, f64::max);
        strong.extend(all[first..].iter().filter(|&&(_, power)| power > 0.1 * peak));
    }
    let total: f64 = all.iter().map(|&(_, power)| power).sum();
    (power_outside(all, ECHO_REACH).max(power_outside(strong, SPAN + 2)) / total).max(0.0)
}

/// Returns the power that falls outside the best delay window of `slots` slots. Each path is a (delay in
/// slots, power) pair.
fn power_outside(mut paths: Vec<(f64, f64)>, slots: usize) -> f64 {
    paths.sort_by(|a, b| a.0.total_cmp(&b.0));
    let (mut first, mut within, mut best, mut total) = (0, 0.0, 0.0f64, 0.0);
    for &(delay, power) in &paths {
        (within, total) = (within + power, total + power);
        while delay - paths[first].0 > slots as f64 {
            (within, first) = (within - paths[first].1, first + 1);
        }
        best = best.max(within);
    }
    total - best
}

/// The error probability of binary DPSK on `nr` antennas, whose SNRs add up to `snr`.
fn binary_dpsk(snr: f64, nr: usize) -> f64 {
    const POLYNOMIALS: [&[f64]; MAX_NR] =
        [&[1.0], &[4.0, 1.0], &[16.0, 6.0, 0.5], &[64.0, 29.0, 4.0, 1.0 / 6.0]];
    // Cap the SNR, because at Nt=1 the distance of a tap swap is infinite.
    let snr = snr.min(1e3);
    let sum = POLYNOMIALS[nr - 1].iter().rev().fold(0.0, |sum, coefficient| sum * snr + coefficient);
    sum * (-snr).exp() / f64::from(1 << (2 * nr - 1))
}

impl Budget {
    /// Computes the link budget of the flowgraph's channel through `taps`.
    pub fn new(flowgraph: &Flowgraph, taps: &[usize]) -> Self {
        let Flowgraph { modulation, nr, ref setup, propagation, .. } = *flowgraph;
        let (fading, geometry) = (flowgraph.fading(), Geometry::new(propagation, nr));
        let (order, mut taps) = (taps.to_vec(), taps.to_vec());
        taps.sort_unstable();
        let gain = |tap, antenna| {
            if antenna < nr { pulse_gain(setup, &fading, tap, antenna) } else { Complex32::ZERO }
        };
        let gains: Vec<[_; MAX_NR]> =
            taps.iter().map(|&tap| std::array::from_fn(|antenna| gain(tap, antenna))).collect();
        let tap_budget = |(&tap, gains): (&usize, &[Complex32; MAX_NR])| TapBudget {
            tap,
            path: flowgraph
                .measured
                .is_none()
                .then(|| (propagation.environment.distance(tap, 0.0), geometry.clear_loss_db(tap))),
            received_dbm: setup.power_dbm
                + to_db(gains.iter().map(|gain| f64::from(gain.norm_sqr())).sum::<f64>() / nr as f64),
            delay: fading.delay(tap).total(),
        };

        let header = flowgraph.header();
        let emulated = flowgraph.within_limits(*setup);
        Self {
            gross_rate: header.bits_per_slot() * setup.symbol_rate,
            net_rate: flowgraph.net_rate(),
            frame_slots: frame::frame_slots(&header),
            bandwidth: occupied_bandwidth(setup.waveform, modulation.nt() > 1) * setup.symbol_rate,
            taps: taps.iter().zip(&gains).map(tap_budget).collect(),
            noise_dbm: setup.noise_dbm(),
            delay_spread: fading.delay_span(&taps, setup.tap_delays || !flowgraph.is_dispersive()),
            guide_delay: taps.iter().map(|&tap| fading.delay(tap).guide).fold(0.0, f64::max),
            plain_interference: plain_interference(&emulated, &fading, &taps),
            wideband_interference: wideband_interference(&emulated, &fading, &taps),
            separation: separation(modulation, &gains),
            order,
        }
    }

    /// Estimates the uncoded FER due to PSK symbol errors and due to tap swaps, at an SNR `penalty_db` below
    /// the budget's. Each estimate counts only the nearest error event.
    pub fn uncoded_losses(&self, flowgraph: &Flowgraph, penalty_db: f64) -> [f64; 2] {
        let Some(noise_dbm) = self.noise_dbm else { return [0.0; 2] };
        let Flowgraph { modulation, nr, ref setup, .. } = *flowgraph;
        let blocks = frame::data_blocks(&flowgraph.header()) as f64;
        // Turns the pairwise error probability at the paper's distance ξ into an FER over all the frame's
        // blocks.
        let loss = |distance: f64, neighbours: f64, is_antipodal: bool| {
            let snr = from_db(setup.power_dbm - noise_dbm - penalty_db) * distance / 4.0;
            // The paper's Q(sqrt(ρ·ξ/4)) includes the noise of two blocks, but the wideband receiver decides
            // coherently and sees only one. For antipodal hypotheses it is also up to 3 dB off, so use the
            // exact DPSK formula there.
            let pairwise = match (setup.wideband, is_antipodal) {
                (true, _) => q_function((2.0 * snr).sqrt()),
                (false, true) => binary_dpsk(snr, nr),
                (false, false) => q_function(snr.sqrt()),
            };
            1.0 - (-neighbours * pairwise * blocks).exp()
        };
        let (Separation { symbol, swap }, is_binary) = (self.separation, modulation.psk() == 2);
        [loss(symbol, if is_binary { 1.0 } else { 2.0 }, is_binary), loss(swap, swap_share(modulation), true)]
    }

    /// Returns the fraction of the received power that remains as ISI in the flowgraph's receiver, plain or
    /// wideband.
    pub fn interference(&self, flowgraph: &Flowgraph) -> f64 {
        if flowgraph.setup.wideband { self.wideband_interference } else { self.plain_interference }
    }

    /// The share of a frame's slots that carry no payload.
    pub fn overhead(&self) -> f64 {
        1.0 - self.net_rate / self.gross_rate
    }
}
