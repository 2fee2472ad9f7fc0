//! The measurements behind docs/internals/codes.md. They take minutes, so they run only when asked for.

use padsm_channel::bench::Bench;
use padsm_phy::chain::{Frame, Receiver};
use padsm_phy::fec::{Fec, LdpcRate};
use padsm_phy::modem::Modulation;

#[derive(Debug, Default)]
struct Counts {
    frames: u32,
    headers: u32,
    delivered: u32,
}

impl Counts {
    fn loss(&self) -> f64 {
        1.0 - f64::from(self.delivered) / f64::from(self.frames)
    }
}

fn measure(bench: &Bench, snr_db: f64, frames: u32) -> Counts {
    let mut bench = bench.clone();
    bench.setup.power_dbm = snr_db;
    let mut receiver = Receiver::new(bench.setup.waveform, bench.nr).unwrap();
    let mut counts = Counts { frames, ..Counts::default() };
    let mut count = |frame: &Frame| {
        assert!(
            frame
                .payload
                .is_none_or(|payload| bench.test_pattern || payload == bench.payload(frame.sequence))
        );
        counts.headers += 1;
        counts.delivered += u32::from(frame.payload.is_some());
    };
    bench.stream(frames, |samples| receiver.push(samples, &mut count));
    receiver.finish(count);
    counts
}

/// The first SNR from `from_db` up, in steps of 0.1 dB, at which at most 1% of 1000 frames are lost.
fn threshold(bench: &Bench, from_db: f64) -> f64 {
    let passes = |snr_db, frames, most| measure(bench, snr_db, frames).loss() <= most + 1e-9;
    let mut snrs = (0..100).map(|step| from_db + 0.1 * f64::from(step));
    snrs.find(|&snr_db| passes(snr_db, 10, 0.1) && passes(snr_db, 150, 0.02) && passes(snr_db, 1000, 0.01))
        .unwrap()
}

fn coded(mut bench: Bench, fec: Fec, wideband: bool) -> Bench {
    (bench.fec, bench.setup.wideband) = (fec, wideband);
    bench
}

#[test]
#[ignore = "takes minutes"]
fn the_snr_that_each_code_needs() {
    for (&(name, fec), from_db) in Fec::NAMES[1..].iter().zip([8.5, 11.1, 5.3, 6.5, 7.8, 8.5, 9.5]) {
        let plain = threshold(&coded(Bench::reference(), fec, false), from_db);
        let wideband = threshold(&coded(Bench::reference(), fec, true), from_db - 1.5);
        println!("{name}: {plain:.1} dB with plain frames, {wideband:.1} dB with wideband frames");
        assert!(wideband <= plain);
    }
}

#[test]
#[ignore = "takes minutes"]
fn rate_one_half_has_no_error_floor_above_1e_4() {
    let bench = coded(Bench::reference(), Fec::Ldpc(LdpcRate::Half), false);
    for snr_db in [7.3, 9.0] {
        let counts = measure(&bench, snr_db, 50_000);
        println!("{snr_db} dB: {counts:?}");
        // With at most one loss in 50 000 frames, the FER's 95% upper bound is still under 1e-4.
        assert!(counts.frames - counts.delivered <= 1);
    }
}

#[test]
#[ignore = "takes minutes"]
fn the_body_limits_the_reach_of_the_sturdiest_plain_frames() {
    for (nt, wideband) in [(1, false), (4, false), (1, true), (4, true)] {
        let bench =
            Bench::new(Modulation::new(nt, 2).unwrap(), 4, Default::default(), 0.0).offset(0.25, 1e-4, 0.37);
        let bench = coded(bench, Fec::Ldpc(LdpcRate::OneThird), wideband);
        let snr_db = threshold(&bench, if nt == 1 { -4.2 } else { -0.8 });
        let Counts { frames, headers, delivered, .. } = measure(&bench, snr_db - 0.3, 300);
        println!(
            "Nt={nt}, wideband {wideband}: {snr_db:.1} dB. At 0.3 dB less, {headers} headers and {delivered} bodies of {frames}"
        );
        assert!(wideband || frames - headers < headers - delivered);
    }
}
