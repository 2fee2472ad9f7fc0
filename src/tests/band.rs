//! Tests with the impairments of a real band: spurs, adjacent channels, impulses, an inverted spectrum, other
//! sample rates, and a large CFO.

use num_complex::Complex32;

use crate::flowgraph::{Flowgraph, Medium};
use padsm_channel::bench::{Bench, RATE, hear};
use padsm_common::math::phasor;
use padsm_phy::chain::{Frame, Receiver};
use padsm_phy::frame::Fec;
use padsm_phy::modem::Modulation;
use padsm_phy::samples::Samples;
use padsm_phy::simd::Backend;
use padsm_phy::waveform::{Feed, Pulse, Resampler, Waveform};

const ALL: [u32; 6] = [0, 1, 2, 3, 4, 5];

/// The default modem at 30 dB, with its carrier at `offset` symbol rates.
fn bench(sps: usize, offset: f64) -> Bench {
    let waveform = Waveform::new(Pulse::HalfSine, sps, 0.0).unwrap();
    Bench::new(Modulation::default(), 2, waveform, 30.0).offset(offset, 2e-5, 0.3)
}

fn wide(bench: &Bench) -> Receiver {
    Receiver::new(bench.setup.waveform, bench.nr).unwrap().with_wide_search(true)
}

#[test]
fn a_spur_costs_no_frame_at_any_level_and_place() {
    for (sps, length) in [(4, 1500), (3, 8192), (16, 200)] {
        for level in [-20.0, -14.0, -9.0, 0.0, 15.0] {
            // The carrier is at 0.1 symbol rates, so the first three spur offsets lie next to DC and on the
            // carrier.
            for place in [-0.0997, -0.095, 0.0, 0.13, -0.6, 0.91] {
                let mut bench = Bench { length, ..bench(sps, 0.1) };
                bench.setup.impairments.interference.spur = Some((level, place * RATE));
                assert_eq!(bench.delivered(&bench.run(6)), ALL, "{level} dB at {place}, {length} bytes");
            }
        }
    }
}

#[test]
fn several_spurs_and_dc_are_cancelled_in_either_format_however_the_input_is_cut() {
    let mut bench = bench(4, -0.07);
    bench.setup.impairments.full_scale_dbm = Some(50.0);
    let spurs = |n: usize| {
        [0.0, 0.02, 0.0212, -0.13].map(|frequency| phasor(frequency * n as f64)).iter().sum::<Complex32>()
    };
    let samples = Vec::from_iter(bench.samples(6).iter().enumerate().map(|(i, x)| x + spurs(i / 2) * 0.06));
    for backend in Backend::available() {
        let whole = bench.receive(backend, [&samples[..]]);
        assert_eq!(bench.delivered(&whole), ALL);
        assert!(whole.iter().all(|frame| frame.snr_db > 25.0), "{whole:?}");
        for size in [1, 97, 30_001] {
            assert!(bench.receive(backend, samples.chunks(size)) == whole, "{backend}, pieces of {size}");
        }
    }
    let (mut receiver, mut heard) = (wide(&bench), Vec::new());
    receiver.push_cs16(Samples::Floats(&samples).shorts(Backend::default(), &mut Vec::new()), |frame| {
        heard.push(frame.into())
    });
    receiver.finish(|frame| heard.push(frame.into()));
    assert_eq!(bench.delivered(&heard), ALL);
}

#[test]
fn a_spur_is_cancelled_in_a_frame_too_long_to_read_twice() {
    let mut bench = bench(200, 0.0);
    bench.setup.impairments.interference.spur = Some((-9.0, 0.2 * RATE));
    assert_eq!(bench.delivered(&bench.run(2)), [0, 1]);
}

#[test]
fn a_spur_that_stops_between_frames_is_no_longer_subtracted() {
    let bench = bench(4, 0.0).offset(0.05, 0.0, 0.0);
    let mut samples = bench.samples(6);
    let half = samples.len() / 2;
    samples[..half].iter_mut().enumerate().for_each(|(i, x)| *x += phasor(0.03 * (i / 2) as f64) * 0.5);
    assert_eq!(bench.delivered_from(&samples), ALL);
}

#[test]
fn a_neighbour_10_db_stronger_costs_no_frame_wherever_the_two_lie() {
    for (sps, own, apart) in [
        (16, 0.0, 6.0),
        (16, -3.1, 6.0),
        (16, 6.0, -6.0),
        (16, 0.0, 2.2),
        (8, 1.4, -2.5),
        (32, -9.0, 3.0),
        (5, 0.0, 2.3),
    ] {
        let mut bench = bench(sps, own);
        bench.setup.impairments.interference.neighbour = Some((10.0, apart * RATE));
        let samples = bench.samples(6);
        let heard = hear(wide(&bench), samples.chunks(5000));
        assert_eq!(bench.delivered(&heard), ALL, "{own} and {apart} at {sps}");
        assert!(heard.iter().all(|frame| (frame.carrier_offset - own).abs() < 0.01));
        assert!(hear(wide(&bench), samples.chunks(61)) == heard);
    }
}

#[test]
fn a_stronger_pa_dsm_link_beside_the_first_is_passed_over() {
    let (ours, theirs) = (bench(16, 0.0), Bench { length: 333, ..bench(16, 5.0) });
    let mut samples = ours.samples(6);
    samples.iter_mut().zip(&theirs.samples(40)[9000..]).for_each(|(x, other)| *x += other * 3.0);
    let heard = hear(wide(&ours), samples.chunks(5000));
    assert_eq!((heard.len(), ours.delivered(&heard)), (6, ALL.to_vec()));
}

#[test]
fn a_carrier_whole_symbol_rates_off_is_reported_where_it_is_and_loses_nothing() {
    let recording = |sps: usize| {
        let flowgraph = Flowgraph::for_radio("ideal", &[&format!("waveform.sps={sps}")]).unwrap();
        flowgraph.receiver_on(Medium::Recording, 2).unwrap()
    };
    for (sps, offset) in [(4, 1.0), (4, -1.0), (4, 0.5), (3, -1.2), (4, 1.8), (5, -2.0), (7, 3.1)] {
        let bench = bench(sps, offset).offset(offset, 0.0, 0.0);
        let samples = bench.samples(6);
        let narrow = (offset.abs() < 1.5).then(|| Receiver::new(bench.setup.waveform, 2).unwrap());
        for receiver in narrow.into_iter().chain([recording(sps)]) {
            let heard = hear(receiver, samples.chunks(5000));
            assert_eq!(bench.delivered(&heard), ALL, "{offset} at {sps}");
            for frame in heard {
                assert!(
                    (frame.carrier_offset - offset).abs() < 1e-3 && frame.snr_db > 29.0,
                    "{offset}: {frame:?}"
                );
            }
        }
    }
}

#[test]
fn an_inverted_spectrum_is_read_and_reported() {
    for (fec, inverted) in
        [(Fec::None, true), (Fec::Half, true), (Fec::ThreeQuarters, true), (Fec::None, false)]
    {
        let mut bench = Bench { fec, ..bench(4, 0.1) };
        bench.setup.impairments.inverted = inverted;
        let (mut receiver, mut found) = (wide(&bench), Vec::new());
        let mut keep = |frame: &Frame| {
            found.push((frame.payload == Some(&bench.payload(frame.sequence)), frame.inverted))
        };
        receiver.push(&bench.samples(6), &mut keep);
        receiver.finish(keep);
        assert_eq!(found, [(true, inverted); 6]);
    }
}

#[test]
fn impulses_cost_no_coded_frame() {
    for (fec, level, slots) in
        [(Fec::Half, 26.0, 4.0), (Fec::Half, 50.0, 20.0), (Fec::ThreeQuarters, 26.0, 4.0)]
    {
        let mut bench = Bench { fec, ..bench(4, 0.1) };
        bench.setup.impairments.interference.impulses = Some((level, [2000.0, slots]));
        assert_eq!(bench.delivered(&bench.run(6)), ALL, "{level} dB for {slots} slots");
    }
}

#[test]
fn any_ratio_of_sample_rate_to_symbol_rate_is_read() {
    let bench = Bench { length: 300, ..bench(16, 0.1) };
    let samples = bench.samples(6);
    for sps in [3.0, 3.07, 3.84, 4.5, 15.36, 61.44, 256.0] {
        let (mut resampler, mut recorded) = (Resampler::new(Backend::default(), 2, 16.0 / sps), Vec::new());
        resampler.process(&samples, &mut recorded);
        resampler.finish(&mut recorded);
        let receiver = Receiver::new(Waveform::default(), 2).unwrap().with_input_sps(sps).unwrap();
        assert_eq!(bench.delivered(&hear(receiver, recorded.chunks(5000))), ALL, "{sps}");
    }
}

/// Returns how many of 100 frames arrive through the emulated office with these settings.
fn arrivals(settings: &[&str]) -> usize {
    let flowgraph = Flowgraph::shipped("office").unwrap().with(settings).unwrap();
    let (mut transmitter, mut emulator) =
        (flowgraph.transmitter(&[9, 3, 7, 8]).unwrap(), flowgraph.emulator());
    let (mut receiver, mut feed, mut received) =
        (flowgraph.receiver(2).unwrap(), Feed::default(), Vec::new());
    let mut good = 0;
    for _ in 0..100 {
        transmitter.load_test_pattern(1500, false).unwrap();
        while transmitter.read(&mut feed) {
            emulator.process(&feed, &mut received);
            receiver.push(&received, |frame| good += usize::from(frame.payload.is_some()));
            received.clear();
        }
    }
    emulator.finish(&mut received);
    receiver.push(&received, |frame| good += usize::from(frame.payload.is_some()));
    receiver.finish(|frame| good += usize::from(frame.payload.is_some()));
    good
}

#[test]
fn a_flowgraphs_receiver_heeds_the_wide_search() {
    assert_eq!(
        arrivals(&["waveform.sps=16", "modem.carrier_search=wide", "radio.carrier_offset=10.3MHz"]),
        100
    );
}
