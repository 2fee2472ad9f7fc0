//! Tests that the signal processing stages allocate nothing in steady state.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use padsm::blocks::{Encoder, Lcml};
use padsm::{Complex32, Feed, Flowgraph, Modulation};

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

#[expect(unsafe_code, reason = "an allocator is a system boundary")]
// SAFETY: both calls go to the system's allocator unchanged. Growing a buffer goes through `alloc` too.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller upholds `GlobalAlloc::alloc`'s contract, which is also `System`'s.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the pointer came from `System`, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Counts the allocations in 40 calls of `step`, five times, and returns the lowest count. The other runs may
/// include one-off growth of a buffer, or the first design of a filter.
fn allocations(mut step: impl FnMut()) -> u64 {
    let run = |_| {
        let before = ALLOCATIONS.get();
        (0..40).for_each(|_| step());
        ALLOCATIONS.get() - before
    };
    (0..5).map(run).min().unwrap()
}

#[test]
fn the_count_sees_an_allocation() {
    assert_eq!(allocations(|| drop(std::hint::black_box(vec![0; 10]))), 40);
}

#[test]
fn the_transmitter_the_emulator_and_the_receiver() {
    let cases: [(&[&str], bool); 11] = [
        (&[], true),
        (&["modem.fec=1/2", "radio.impulses=10"], true),
        (&["modem.detector=feedback", "radio.inverted=true"], true),
        (&["radio.sps=3.84", "channel.speed=1"], true),
        (&["radio.spur=0"], true),
        (&["channel.echoes=auto", "channel.speed=1"], true),
        (
            &[
                "waveform.sps=16",
                "modem.carrier_search=wide",
                "radio.neighbour=5",
                "radio.neighbour_offset=4.4M",
            ],
            true,
        ),
        (&["modem.wideband=true", "channel.echoes=2 slots", "modem.fec=3/4"], true),
        (&["modem.wideband=true", "channel.echoes=2 slots", "radio.power=-32"], false),
        (&["radio.power=-30"], false),
        (&["switch.stuck_at=7"], false),
    ];
    for (settings, decodes) in cases {
        let flowgraph = Flowgraph::shipped("office").unwrap().with(settings).unwrap();
        let (mut transmitter, mut emulator) =
            (flowgraph.transmitter(&[9, 3, 7, 8]).unwrap(), flowgraph.emulator());
        let mut receiver = flowgraph.receiver(flowgraph.nr()).unwrap();
        let (mut feed, mut received, mut frames) = (Feed::default(), Vec::with_capacity(1 << 20), 0);
        let count = allocations(|| {
            transmitter.load(&[7; 1500], false).unwrap();
            while transmitter.read(&mut feed) {
                received.clear();
                emulator.process(&feed, &mut received);
                receiver.push(&received, |frame| frames += u32::from(frame.payload.is_some() == decodes));
            }
        });
        assert!(count == 0 && frames >= 180, "{settings:?}: {count} allocations, {frames} frames");
    }
}

#[test]
fn the_symbol_level_blocks() {
    let modulation = Modulation::default();
    let (mut encoder, mut detector) = (Encoder::new(modulation), Lcml::new(modulation, 1).unwrap());
    let (mut heard, mut words) = (Vec::<Complex32>::new(), Vec::new());
    let count = allocations(|| {
        heard.clear();
        words.clear();
        for word in 0..100 {
            heard.extend(encoder.encode(word).iter().map(|slot| slot.symbol * (1.0 + slot.member as f32)));
        }
        detector.detect(&heard, &mut words).unwrap();
        assert!(words.iter().copied().eq(1..100));
    });
    assert_eq!(count, 0);
}
