//! The receiver on several threads.

use std::io::Write;

use num_complex::Complex32;

use crate::Flowgraph;
use crate::files::Mapping;
use crate::flowgraph::Medium;
use padsm_phy::chain::{Frame, Pool};
use padsm_phy::samples::{Samples, SharedMemory};
use padsm_phy::simd::Backend;
use padsm_phy::waveform::Feed;
use std::sync::Arc;

/// Short frames, with a pause of noise after some.
fn heard(flowgraph: &Flowgraph) -> Vec<Complex32> {
    let mut transmitter = flowgraph.transmitter(&flowgraph.choose_taps(&flowgraph.sweep())).unwrap();
    let (mut emulator, mut feed, mut heard) = (flowgraph.emulator(), Feed::default(), Vec::new());
    for frame in 0..120 {
        transmitter.load_test_pattern(50 + 37 * (frame % 7), false).unwrap();
        while transmitter.read(&mut feed) {
            emulator.process(&feed, &mut heard);
        }
        let slots = if frame % 50 == 17 { 9000 } else { 0 };
        emulator
            .process(&Feed { samples: vec![Complex32::ZERO; 4 * slots], codes: vec![0; slots] }, &mut heard);
    }
    heard
}

/// The frames, and the segments whose fork took over.
fn receive(
    flowgraph: &Flowgraph,
    medium: Medium,
    (mut samples, mapping): (Samples, Option<Arc<dyn SharedMemory>>),
    threads: usize,
) -> (Vec<String>, usize) {
    let receiver = flowgraph.receiver_on(medium, 2).unwrap().with_constellation(true);
    let mut pool = Pool::new(receiver, threads, mapping).with_segments(8 * 6000 * samples.value_bytes());
    let mut frames = Vec::new();
    let mut keep = |frame: &Frame| frames.push(format!("{frame:?}"));
    while !samples.is_empty() {
        let [piece, rest] = samples.split(3002);
        pool.take(piece, &mut keep);
        samples = rest;
    }
    let handed_over = pool.hand_overs;
    pool.finish(&mut keep);
    (frames, handed_over)
}

#[test]
fn any_number_of_threads_gives_the_same_frames_to_the_last_bit_from_memory_or_a_mapped_file() {
    for (settings, medium, is_shared) in [
        (&["radio.power=-15"][..], Medium::Recording, true),
        (&["radio.power=-29", "modem.detector=feedback", "radio.inverted=true"], Medium::Radio, true),
        (&["radio.power=-35", "modem.fec=1/2", "modem.codebook=012 120"], Medium::Emulator, true),
        (&["radio.power=-27", "modem.wideband=true", "channel.speed=1"], Medium::Recording, true),
        (&["radio.power=-15", "radio.carrier_offset=1.5M"], Medium::Radio, true),
        (&["radio.power=-15", "radio.spur=-5", "radio.impulses=10"], Medium::Radio, false),
        (&["radio.power=-15", "radio.neighbour=5"], Medium::Radio, false),
    ] {
        let flowgraph = Flowgraph::shipped("office").unwrap().with(settings).unwrap();
        let (mut floats, mut shorts) = (heard(&flowgraph), Vec::new());
        floats.iter_mut().skip(5000).step_by(200_001).for_each(|value| value.im = f32::NAN);
        let shorts = Samples::Floats(&floats).shorts(Backend::default(), &mut shorts);
        for (samples, threads) in [(Samples::Floats(&floats), 2), (Samples::Shorts(shorts), 5)] {
            let (alone, _) = receive(&flowgraph, medium, (samples, None), 1);
            let (shared, handed_over) = receive(&flowgraph, medium, (samples, None), threads);
            assert!(
                alone.len() > 60 && shared == alone,
                "{settings:?}: {} and {} frames",
                alone.len(),
                shared.len()
            );
            assert!(handed_over >= 2 || !is_shared, "{settings:?}: {handed_over}");

            let mut file = tempfile::tempfile().unwrap();
            file.write_all(samples.bytes()).unwrap();
            let Some(mapping) = Mapping::new(file, 0, samples.bytes().len() as u64).map(Arc::new) else {
                continue;
            };
            let mapped = match samples {
                Samples::Floats(_) => Samples::Floats(bytemuck::cast_slice(mapping.bytes())),
                Samples::Shorts(_) => Samples::Shorts(bytemuck::cast_slice(mapping.bytes())),
            };
            for threads in [1, threads] {
                let (frames, _) = receive(&flowgraph, medium, (mapped, Some(mapping.clone())), threads);
                assert!(frames == alone, "{settings:?}: mapped, on {threads}");
            }
        }
    }
}
