//! Measures one point of a curve in the emulator, and runs the symbol-level model on the same channel for
//! comparison.
//!
//! Frames are sent in rounds of one burst per seed, each burst with independent noise. A point ends only
//! after a whole round, so all seeds have equal weight and the number of threads does not affect the result.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;

use num_complex::Complex32;
use rand::{Rng, RngExt};

use super::tally::{ErrorCounter, PointLimits, Tally};
use super::{CurvePoint, PointSetup, PointTotals};
use crate::flowgraph::Flowgraph;
use crate::run::{Framer, InlineEmulator, run};
use padsm_analysis::simulation::{self, Channel, Experiment, Pilots, Scheme, Start, simulate};
use padsm_channel::{Emulator, Setup};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Result, require};
use padsm_common::math::{from_db, random, to_db};
use padsm_common::parallel::fold_in_order;
use padsm_phy::frame::data_blocks;
use padsm_phy::modem::{Detector, Estimator, Modem};

const BURST_FRAMES: u64 = 16;
/// With Doppler, each frame is sent at a random time within this many Doppler periods, so that frames fade
/// independently.
const DOPPLER_PERIODS: f64 = 1e4;
/// Number of time samples over which a fading channel's mean power is estimated. That is accurate to about
/// 0.05 dB.
const FADING_SAMPLES: usize = 2048;
/// The symbol-level model simulates this many blocks for each block that the link sends.
const MODEL_SHARE: u64 = 2;
/// Number of blocks in one trial of the symbol-level model, except with decision feedback.
const MODEL_BLOCKS: usize = 16;

pub fn check(flowgraph: &Flowgraph) -> Result<()> {
    require!(
        !flowgraph.two_way.moving && flowgraph.two_way.events.is_empty(),
        "a curve needs a stationary channel; leave out channel.moving and channel.events and \
         channel.blocker, and vary position or speed"
    );
    flowgraph.check_emulation()
}

/// Returns the flowgraph with `later` added to its seed.
fn seeded(flowgraph: &Flowgraph, later: u64) -> Flowgraph {
    let mut seeded = flowgraph.clone();
    seeded.setup.seed = flowgraph.setup.seed.wrapping_add(later);
    seeded
}

/// Returns the transmit power that gives an Es/N0 of `snr_db`, averaged over `taps` and the antennas, and
/// with Doppler also over time. Returns `None` if the taps have zero gain.
fn power_for_snr(flowgraph: &Flowgraph, taps: &[usize], snr_db: f64) -> Option<f64> {
    let (fading, doppler) = (flowgraph.fading(), flowgraph.propagation.doppler().abs());
    let powers = if doppler > 0.0 && flowgraph.measured.is_none() {
        let mut random = random(flowgraph.setup.seed, &[]);
        let times = (0..FADING_SAMPLES).map(|_| random.random::<f64>() * DOPPLER_PERIODS / doppler);
        let gains = times.flat_map(|time| fading.gains(taps.iter().copied(), time));
        Vec::from_iter(gains.map(|gain| f64::from(gain.norm_sqr())))
    } else {
        let taps = crate::flowgraph::Budget::new(flowgraph, taps).taps;
        taps.iter().map(|tap| from_db(tap.received_dbm - flowgraph.setup.power_dbm)).collect()
    };
    let gain_db = Some(to_db(powers.iter().sum::<f64>() / powers.len() as f64)).filter(|&db| db > -300.0)?;
    Some(snr_db + flowgraph.setup.noise_dbm()? - gain_db)
}

/// Measures one point of the curve, or returns `None` if cancelled. `show` is called with the fraction done
/// and a status text.
pub fn point(
    &PointSetup { ref flowgraph, value, snr_db, .. }: &PointSetup,
    limits: PointLimits,
    cancel: &Cancel,
    mut show: impl FnMut(f64, &dyn Fn() -> String),
) -> Option<CurvePoint> {
    let (seeds, is_drawn) = (limits.seeds, flowgraph.is_drawn());
    let each = limits.frames / seeds;
    let taps = Vec::from_iter((0..if is_drawn { seeds } else { 1 }).map(|_| OnceLock::new()));
    let burst = |number: u64, halted: &dyn Fn() -> bool| {
        let (seed, first) = (number % seeds, number / seeds * BURST_FRAMES);
        let mut flowgraph = seeded(flowgraph, seed);
        let (taps, power_dbm) = taps[seed as usize % taps.len()].get_or_init(|| {
            let taps = flowgraph.choose_taps(&flowgraph.sweep());
            let power_dbm = snr_db.and_then(|db| power_for_snr(&flowgraph, &taps, db));
            (taps, power_dbm.unwrap_or(flowgraph.setup.power_dbm))
        });
        flowgraph.setup.power_dbm = *power_dbm;
        let frames = first..each.min(first + BURST_FRAMES);
        Some((seed as usize, send(&flowgraph, taps, frames, [limits.repeat, value.to_bits()], halted)?))
    };
    let add = |(total, by_seed): &mut (Tally, Vec<Tally>), (seed, tally): (usize, Tally)| {
        *total += tally;
        by_seed[seed] += tally;
        seed + 1 == by_seed.len() && limits.spent(total) >= 1.0
    };
    let progress = |(total, _): &(Tally, _)| {
        let round = (seeds * each.min(BURST_FRAMES)) as f64;
        show(limits.spent(total).min(total.frames as f64 / round), &|| total.status());
    };
    let (work, empty) =
        ((seeds * each.div_ceil(BURST_FRAMES), limits.threads, cancel.flag()), Tally::default());
    let (_, by_seed) = fold_in_order(work, (empty, vec![empty; seeds as usize]), || burst, add, progress)?;
    let sets = taps.iter().filter_map(OnceLock::get).map(|(taps, _)| &taps[..]);
    Some(CurvePoint::new(value, PointTotals::new(flowgraph, &by_seed, is_drawn, sets)))
}

/// Emulates one burst of the frames numbered `frames`, and counts its errors. `salt` makes its noise differ
/// from that of other points and repeats.
fn send(
    flowgraph: &Flowgraph,
    taps: &[usize],
    frames: std::ops::Range<u64>,
    salt: [u64; 2],
    halted: &dyn Fn() -> bool,
) -> Option<Tally> {
    let (fading, seed, doppler) =
        (flowgraph.fading(), flowgraph.setup.seed, flowgraph.propagation.doppler().abs());
    // The sequence number seeds the scrambler, so offset it by the seed to give each seed different data
    // bits.
    let number = u64::from(random(seed, &[]).next_u32()) + frames.start;
    let mut source = Framer::endless(flowgraph, taps).expect("the taps were chosen for this flowgraph");
    let receiver = flowgraph.receiver(flowgraph.nr).expect("the flowgraph was checked");
    let mut counter = ErrorCounter::new(flowgraph, receiver, number);
    source.transmitter.renumber(number);
    let together = if doppler > 0.0 && flowgraph.measured.is_none() { 1 } else { frames.end - frames.start };
    for first in frames.clone().step_by(together as usize) {
        let noise = random(seed, &[salt[0], salt[1], first]).next_u64();
        let mut emulator =
            Emulator::new(flowgraph.backend, &Setup { seed: noise, ..flowgraph.setup }, fading.clone());
        let time = if doppler > 0.0 {
            random(!seed, &[first]).random::<f64>() * DOPPLER_PERIODS / doppler
        } else {
            0.0
        };
        emulator.set_time(time);
        let end = source.frames + together;
        let watch = |source: &Framer, _: &InlineEmulator, counter: &mut ErrorCounter| {
            counter.due.end = number + source.frames;
            source.frames < end && !halted()
        };
        run(&mut source, &mut InlineEmulator::new(emulator), &mut counter, watch)
            .expect("the test pattern cannot fail");
        if halted() {
            return None;
        }
        let snr_db = flowgraph.setup.noise_dbm().map(|noise| flowgraph.setup.power_dbm - noise);
        let modelled = snr_db.map(|snr_db| {
            model(flowgraph, fading.gains(taps.iter().copied(), time), snr_db, together, noise)
        });
        counter.tally += Tally { model: modelled.unwrap_or_default(), ..Tally::default() };
    }

    Some(counter.finish())
}

/// The name and the scheme of the symbol-level model that applies to the link's receiver, if one does.
pub fn model_of(flowgraph: &Flowgraph) -> Option<(&'static str, Scheme)> {
    let dsm = |detector| Scheme::Dsm(detector, Start::Random);
    let is_held = flowgraph.estimator == Estimator::Held;
    // The symbol-level model of a held channel estimate takes the number of pilots per tap in one burst.
    let held = |pilots: padsm_phy::modem::Pilots| {
        let nt = flowgraph.modulation.nt();
        Some(Pilots { count: pilots.count(nt) / nt, ageing: 1.0 })
    };
    Some(match (flowgraph.modem, flowgraph.detector) {
        _ if flowgraph.setup.wideband => return None,
        (Modem::Dsm, Detector::Lcml) => ("symbol-level LC-ML", dsm(simulation::Detector::Lcml)),
        (Modem::Dsm, Detector::Feedback) => {
            ("symbol-level decision feedback", dsm(simulation::Detector::Feedback))
        }
        (Modem::Sm(_), _) if !is_held => ("symbol-level SM, perfect CSI", Scheme::Sm(None)),
        (Modem::Qam(_), _) if !is_held => ("symbol-level 16-QAM, perfect CSI", Scheme::Qam(None)),
        // The paper's ageing is a mean over Rayleigh fading, and does not hold for one frame's gains.
        _ if flowgraph.propagation.doppler() != 0.0 && flowgraph.measured.is_none() => return None,
        (Modem::Sm(pilots), _) => ("symbol-level SM, held CSI", Scheme::Sm(held(pilots))),
        (Modem::Qam(pilots), _) => ("symbol-level 16-QAM, held CSI", Scheme::Qam(held(pilots))),
        _ => return None,
    })
}

/// Runs the symbol-level model on `gains`, for a length in proportion to `frames` frames. Returns
/// `[bit errors, bits]`.
pub fn model(flowgraph: &Flowgraph, gains: Vec<Complex32>, snr_db: f64, frames: u64, seed: u64) -> [u64; 2] {
    let Flowgraph { modulation, nr, backend, .. } = *flowgraph;
    let Some((_, scheme)) = model_of(flowgraph) else { return [0, 0] };
    let (data_blocks, channel) = (data_blocks(&flowgraph.header()), Channel::Fixed(gains));
    let (frame_blocks, blocks) = match scheme {
        // Decision feedback restarts in each frame, so simulate whole frames for it.
        Scheme::Dsm(simulation::Detector::Feedback, _) => (data_blocks, data_blocks),
        Scheme::Dsm(..) => (data_blocks, MODEL_BLOCKS),
        // The symbol-level model of SM or 16-QAM counts each slot as one block.
        _ => (data_blocks * modulation.nt(), MODEL_BLOCKS),
    };
    let experiment = Experiment {
        scheme,
        modulation,
        nr,
        blocks,
        coding: None,
        channel,
        snr_db,
        seed,
        repeat: 0,
        backend,
    };
    let trials = (MODEL_SHARE * frames * frame_blocks as u64).div_ceil(blocks as u64);
    let stop_rule = simulation::StopRule { errors: u64::MAX, trials, threads: 1 };
    let counts = simulate(&experiment, stop_rule, &AtomicBool::new(false), |_| {}).unwrap_or_default();
    [counts.bit_errors, counts.bits]
}
