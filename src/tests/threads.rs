//! The receiver on several threads.

use std::sync::Arc;

use num_complex::Complex32;
use padsm_phy::chain::{Frame, Receiver};
use padsm_phy::samples::{Samples, SharedMemory};
use padsm_phy::simd::Backend;
use padsm_phy::waveform::Feed;

use crate::Flowgraph;
use crate::flowgraph::Medium;

const FRAMES: usize = 90;

/// Returns received samples of short frames. Some are followed by a pause of noise, and others have samples
/// dropped.
fn heard(flowgraph: &Flowgraph) -> Vec<Complex32> {
    let mut transmitter = flowgraph.transmitter(&flowgraph.choose_taps(&flowgraph.sweep())).unwrap();
    let (mut emulator, mut feed, mut heard) = (flowgraph.emulator(), Feed::default(), Vec::new());
    for frame in 0..FRAMES {
        transmitter
            .load_test_pattern(if frame % 40 == 9 { 1000 } else { 50 + 37 * (frame % 7) }, false)
            .unwrap();
        while transmitter.read(&mut feed) {
            emulator.process(&feed, &mut heard);
        }
        heard.truncate(heard.len() - if frame % 40 == 9 { 12_000 } else { 0 });
        let slots = if frame % 50 == 17 { 3000 } else { 0 };
        emulator
            .process(&Feed { samples: vec![Complex32::ZERO; 4 * slots], codes: vec![0; slots] }, &mut heard);
    }
    heard
}

struct Memory(Vec<u32>);

impl SharedMemory for Memory {
    fn bytes(&self) -> &[u8] {
        bytemuck::cast_slice(&self.0)
    }

    fn release(&self, _: usize) {}
}

/// Decodes `samples` in pieces of `piece`. Returns every field of every frame as text, and whether a worker
/// thread ever had a frame in progress.
fn receive(mut receiver: Receiver, mut samples: Samples, piece: usize) -> (Vec<String>, bool) {
    let (mut frames, mut was_shared) = (Vec::new(), false);
    let mut keep = |frame: &Frame| {
        let values = frame.blocks.map(|blocks| crc32fast::hash(bytemuck::cast_slice(&blocks.values())));
        frames.push(format!("{:?} {values:?}", Frame { blocks: None, ..*frame }));
    };
    while !samples.is_empty() {
        let [piece, rest] = samples.split(piece);
        receiver.take(piece, &mut keep);
        (samples, was_shared) = (rest, was_shared || receiver.backlog() > 0);
    }
    receiver.finish(&mut keep);
    (frames, was_shared)
}

#[test]
fn any_number_of_threads_gives_the_same_frames_to_the_last_bit_from_slices_or_shared_memory() {
    for (settings, medium) in [
        (&["radio.power=-15"][..], Medium::Recording),
        (&["radio.power=-29", "modem.detector=feedback", "radio.inverted=true"], Medium::Radio),
        (&["radio.power=-35", "modem.fec=1/2", "modem.codebook=012 120"], Medium::Emulator),
        (&["radio.power=-27", "modem.wideband=true", "channel.speed=1"], Medium::Recording),
        (
            &["radio.power=-15", "modem.wideband=true", "radio.spur=0", "radio.clock_offset=-900ppm"],
            Medium::Recording,
        ),
        (&["radio.power=-15", "radio.carrier_offset=1.5M"], Medium::Radio),
        (&["radio.power=-15", "radio.spur=-5", "radio.impulses=10"], Medium::Radio),
        (&["radio.power=-15", "radio.neighbour=5"], Medium::Radio),
        (&["radio.power=-15", "radio.sps=5.3"], Medium::Emulator),
    ] {
        let flowgraph = Flowgraph::shipped("office").unwrap().with(settings).unwrap();
        let (mut floats, mut shorts) = (heard(&flowgraph), Vec::new());
        floats.iter_mut().skip(5000).step_by(200_001).for_each(|value| value.im = f32::NAN);
        let shorts = Samples::Floats(&floats).shorts(Backend::default(), &mut shorts);
        let receiver = |threads| {
            flowgraph
                .receiver_on(medium, 2)
                .unwrap()
                .with_constellation(true)
                .with_blocks(true)
                .with_threads(threads)
        };
        for (samples, threads) in [(Samples::Floats(&floats), 2), (Samples::Shorts(shorts), 5)] {
            let (alone, _) = receive(receiver(1), samples, 3002);
            assert!(alone.len() > FRAMES / 2, "{settings:?}: {} frames", alone.len());
            assert!(receive(receiver(threads), samples, 50_000).0 == alone, "{settings:?} on {threads}");

            let memory = Arc::new(Memory(
                bytemuck::cast_slice::<_, [u8; 4]>(samples.bytes())
                    .iter()
                    .map(|&word| u32::from_ne_bytes(word))
                    .collect(),
            ));
            let shared = match samples {
                Samples::Floats(_) => Samples::Floats(bytemuck::cast_slice(&memory.0)),
                Samples::Shorts(_) => Samples::Shorts(bytemuck::cast_slice(&memory.0)),
            };
            let (frames, was_shared) =
                receive(receiver(threads).with_memory(Some(memory.clone())), shared, 3002);
            assert!(frames == alone && was_shared, "{settings:?}: in shared memory, on {threads}");
        }
    }
}

#[test]
fn a_push_reports_every_frame_that_it_completes_on_any_number_of_threads() {
    let flowgraph = Flowgraph::shipped("office").unwrap().with(&["radio.power=-15"]).unwrap();
    let samples = heard(&flowgraph);
    let [alone, shared] = [1, 3].map(|threads| {
        let (mut receiver, mut reported) = (flowgraph.receiver(2).unwrap().with_threads(threads), Vec::new());
        for (call, piece) in samples.chunks(23_002).enumerate() {
            receiver.push(piece, |frame| reported.push((call, frame.sequence)));
        }
        reported
    });
    assert!(alone.len() >= FRAMES - 2 && shared == alone);
}

#[test]
fn a_hurried_receiver_skips_the_second_pass_and_says_so() {
    let flowgraph =
        Flowgraph::shipped("office").unwrap().with(&["radio.power=-15", "radio.spur=-6"]).unwrap();
    let samples = heard(&flowgraph);
    let [patient, hurried] = [false, true].map(|is_hurried| {
        let (mut receiver, mut counts) = (flowgraph.receiver(2).unwrap(), [0; 2]);
        receiver.set_hurried(is_hurried);
        receiver.push(&samples, |frame| {
            counts[0] += usize::from(frame.payload.is_some());
            counts[1] += usize::from(frame.skipped_passes);
        });
        counts
    });
    assert!(patient[0] > hurried[0] && patient[1] == 0 && hurried[1] > 0, "{patient:?}, {hurried:?}");
}
