//! The receiver on 16-bit integers, against the receiver on the same values as floats.

use num_complex::Complex32;

use padsm_channel::bench::{Bench, Heard};
use padsm_phy::chain::Receiver;
use padsm_phy::modem::{MAX_NR, Modulation};
use padsm_phy::samples::{Cs16, Samples};
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{Pulse, Waveform};

fn record(bench: &Bench, frames: u32, scale: f32) -> (Vec<Cs16>, Vec<Complex32>) {
    let (backend, exact) =
        (Backend::default(), Vec::from_iter(bench.samples(frames).iter().map(|x| x * scale)));
    let shorts = Samples::Floats(&exact).shorts(backend, &mut Vec::new()).to_vec();
    let floats = Samples::Shorts(&shorts).floats(backend, &mut Vec::new()).to_vec();
    (shorts, floats)
}

fn receive<'a>(bench: &Bench, backend: Backend, pieces: impl IntoIterator<Item = Samples<'a>>) -> Vec<Heard> {
    let (mut receiver, mut heard) =
        (Receiver::with_backend(bench.setup.waveform, bench.nr, backend).unwrap(), Vec::new());
    for piece in pieces {
        match piece {
            Samples::Shorts(values) => receiver.push_cs16(values, |frame| heard.push(frame.into())),
            Samples::Floats(values) => receiver.push(values, |frame| heard.push(frame.into())),
        }
    }
    receiver.finish(|frame| heard.push(frame.into()));
    heard
}

#[test]
fn integers_give_the_frames_and_the_figures_that_floats_do() {
    let rrc = Pulse::Rrc { rolloff: 0.35 };
    // The cases cover the longest filter that runs in integers, the shortest that does not, and several
    // signal levels.
    for (pulse, sps, scale) in [
        (Pulse::HalfSine, 4, 1.0),
        (Pulse::Hann, 3, 0.01),
        (Pulse::HalfSine, 62, 1.0),
        (Pulse::HalfSine, 63, 1.0),
        (rrc, 4, 1.0),
    ] {
        for nr in 1..=MAX_NR {
            let modulation = Modulation::new(if pulse == rrc { 1 } else { 3 }, 8).unwrap();
            let waveform = Waveform::new(pulse, sps, 0.0).unwrap();
            let bench =
                Bench { length: 300, ..Bench::new(modulation, nr, waveform, 30.0) }.offset(0.2, 1e-4, 0.6);
            let (shorts, floats) = record(&bench, 3, scale);
            for backend in Backend::available() {
                let heard = receive(&bench, backend, [Samples::Shorts(&shorts)]);
                assert_eq!(bench.delivered(&heard), [0, 1, 2], "{waveform}, Nr={nr}, {backend}");
                for (own, other) in heard.iter().zip(receive(&bench, backend, [Samples::Floats(&floats)])) {
                    let gaps = [own.snr_db - other.snr_db, own.tap_gain_db[0] - other.tap_gain_db[0]];
                    assert!(
                        gaps.iter().all(|gap| gap.abs() < 0.05),
                        "{waveform}, Nr={nr}, {backend}: {gaps:?}"
                    );
                }
            }
        }
    }
}

#[test]
fn integers_are_as_sensitive_as_floats() {
    let mut bench = Bench { test_pattern: true, ..Bench::reference() };
    bench.setup.power_dbm = 13.0;
    let (shorts, floats) = record(&bench, 100, 1.0);
    let [own, other] = [Samples::Shorts(&shorts), Samples::Floats(&floats)].map(|samples| {
        let heard = receive(&bench, Backend::default(), [samples]);
        assert_eq!(heard.len(), 100);
        heard.iter().map(|frame| frame.bit_errors.unwrap().errors()).sum::<u64>()
    });
    assert!(other > 1000 && own.abs_diff(other) * 100 < other, "{own} bit errors against {other}");
}

#[test]
fn integers_may_be_cut_anywhere_and_mixed_with_floats() {
    let bench = Bench::typical();
    let (shorts, floats) = record(&bench, 3, 1.0);
    for backend in Backend::available() {
        let whole = receive(&bench, backend, [Samples::Shorts(&shorts)]);
        for size in [1, 3, 2047, 30_001] {
            assert_eq!(receive(&bench, backend, shorts.chunks(size).map(Samples::Shorts)), whole);
        }
        let pairs = shorts.chunks(30_001).zip(floats.chunks(30_001)).enumerate();
        let mixed = pairs
            .map(|(index, (shorts, floats))| [Samples::Shorts(shorts), Samples::Floats(floats)][index % 2]);
        assert_eq!(bench.delivered(&receive(&bench, backend, mixed)), [0, 1, 2]);
    }
}
