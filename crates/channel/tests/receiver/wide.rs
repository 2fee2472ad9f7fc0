//! The search for a carrier anywhere in the sampled band.

use num_complex::Complex32;

use padsm_common::math::{complex_gaussian, from_db, phasor, random};
use padsm_phy::chain::{Frame, Receiver, Transmitter};
use padsm_phy::modem::Modulation;
use padsm_phy::waveform::{Feed, Pulse, Waveform};

const FRAMES: u32 = 40;
const GAINS: [[(f32, f32); 2]; 2] = [[(1.0, 0.0), (0.3, 0.8)], [(-0.2, 0.7), (0.9, -0.6)]];

fn waveform(sps: usize) -> Waveform {
    Waveform::new(Pulse::HalfSine, sps, 0.0).unwrap()
}

/// Generates back-to-back frames on two antennas, plus DC and a spur that are each as strong as the signal.
/// `carrier` gives the CFO in symbol rates at each slot.
fn air(sps: usize, snr_db: f64, carrier: impl Fn(f64) -> f64) -> Vec<Complex32> {
    let mut transmitter = Transmitter::new(Modulation::new(2, 4).unwrap(), waveform(sps), &[0, 1]).unwrap();
    let mut clean = vec![(Complex32::ZERO, 0); 777 * sps];
    let mut feed = Feed::default();
    for frame in 0..FRAMES {
        transmitter.load(&[frame as u8; 60], false).unwrap();
        while transmitter.read(&mut feed) {
            let tap = |n: usize| usize::from(feed.codes[n / sps] == 2);
            clean.extend(feed.samples.iter().enumerate().map(|(n, &sample)| (sample, tap(n))));
        }
    }
    let noise = (waveform(sps).mean_power() * sps as f64 / from_db(snr_db)).sqrt() as f32;
    let (mut random, mut turns, mut samples) = (random(sps as u64, &[]), 0.0, Vec::new());
    for (n, (sample, tap)) in clean.into_iter().enumerate() {
        turns += carrier(n as f64 / sps as f64) / sps as f64;
        let spur = if sps >= 64 { phasor(0.4 * n as f64) } else { Complex32::ZERO };
        samples.extend(GAINS[tap].map(|(re, im)| {
            sample * Complex32::new(re, im) * phasor(turns)
                + complex_gaussian(&mut random) * noise
                + 0.6
                + spur
        }));
    }
    samples
}

/// The number, start and offset of each good frame.
fn receive(samples: &[Complex32], sps: usize, piece: usize) -> Vec<(u32, i64, f64)> {
    let (mut receiver, mut found) =
        (Receiver::new(waveform(sps), 2).unwrap().with_wide_search(true), Vec::new());
    let mut keep = |frame: &Frame| {
        found.extend(frame.payload.map(|_| (frame.sequence, frame.start, frame.carrier_offset)));
    };
    samples.chunks(piece).for_each(|piece| receiver.push(piece, &mut keep));
    receiver.finish(keep);
    found
}

#[test]
fn every_frame_arrives_once_wherever_the_carrier_is() {
    for (sps, offset) in
        [(4, 0.0), (4, -0.6), (4, 1.9), (3, 1.2), (16, 0.16), (16, -7.4), (64, 11.3), (64, -31.0)]
    {
        let found = receive(&air(sps, 19.0, |_| offset), sps, 5000);
        assert!(found.iter().map(|frame| frame.0).eq(0..FRAMES), "{offset} at {sps}: {found:?}");
        assert!((found[0].1 - 777 * sps as i64).abs() <= sps as i64 / 4 + 1, "{found:?}");
        assert!(found.iter().all(|frame| (frame.2 - offset).abs() < 0.01), "{offset} at {sps}: {found:?}");
    }
}

#[test]
fn a_strong_dc_is_taken_out_where_the_filter_passes_only_a_little_of_it() {
    for offset in [2.45, -3.53, 5.47] {
        let samples = Vec::from_iter(air(16, 25.0, |_| offset).iter().map(|sample| (sample + 100.0) * 0.003));
        let found = receive(&samples, 16, 5000);
        assert!(found.iter().map(|frame| frame.0).eq(0..FRAMES), "{offset}: {found:?}");
    }
}

#[test]
fn a_drift_far_past_the_receivers_own_range_is_followed_however_the_stream_is_cut() {
    let samples = air(16, 25.0, |slot| 3.0 + 6e-5 * slot);
    let found = receive(&samples, 16, 100_000);
    assert!(found.iter().map(|frame| frame.0).eq(0..FRAMES), "{found:?}");
    assert!(found[FRAMES as usize - 1].2 - found[0].2 > 0.8, "{found:?}");
    assert_eq!(found, receive(&samples, 16, 37));
}

#[test]
fn junk_between_frames_costs_none_wherever_the_carrier_is() {
    let mut random = random(2, &[]);
    for (sps, offset) in [(8, 0.0), (8, 0.22), (32, -0.25), (8, 2.6), (32, -9.0)] {
        let samples = air(sps, 25.0, |_| offset);
        let clean = receive(&samples, sps, 5000);
        for kind in 0..5 {
            let mut junk = |i: usize| match kind {
                0 => f32::NAN.into(),
                1 => complex_gaussian(&mut random) * 1e4,
                2 => phasor(0.0143 * (i / 2) as f64) * 1e3,
                3 => phasor(0.9 / sps as f64 * (i / 2) as f64) * 30.0,
                _ => 1e3.into(),
            };
            // Change the stream only from the second frame on, so that the first frame tells the receiver
            // where the carrier is.
            let mut stream = samples[..2 * clean[1].1 as usize].to_vec();
            for (index, frame) in clean.iter().enumerate().skip(1) {
                stream.extend((0..2 * 131 * index).map(&mut junk));
                stream.extend(
                    &samples[2 * frame.1 as usize
                        ..clean.get(index + 1).map_or(samples.len(), |next| 2 * next.1 as usize)],
                );
            }
            let found = receive(&stream, sps, 5000);
            assert!(
                found.iter().map(|frame| frame.0).eq(0..FRAMES),
                "kind {kind}, {offset} at {sps}: {found:?}"
            );
        }
    }
}
