//! Tests that the receiver still works after a week at 200 MS/s, by starting its sample counters at such
//! values.

use padsm_channel::bench::{Bench, Heard};
use padsm_phy::chain::Envelope;
use padsm_phy::chain::{Receiver, Transmitter};
use padsm_phy::frame::SEQUENCE_PERIOD;
use padsm_phy::modem::Modulation;
use padsm_phy::waveform::{Feed, Waveform};

#[test]
fn the_receiver_gives_the_same_frames_and_figures_however_long_it_has_run() {
    let bench = Bench::reference();
    let (samples, fresh) = (bench.samples(3), bench.run(3));
    assert_eq!(bench.delivered(&fresh), [0, 1, 2]);
    // During the frames, the sample count passes 2³¹, 2³², one week, and 2⁵³, the limit of exact integers in
    // an `f64`.
    for age in [1 << 31, 1 << 32, 7 * 86_400 * 200_000_000, 1 << 53].map(|count: i64| count - 20_001) {
        let (mut receiver, mut heard) =
            (Receiver::new(bench.setup.waveform, bench.nr).unwrap().aged(age), Vec::new());
        receiver.push(&samples, |frame| heard.push(Heard { start: frame.start - age, ..frame.into() }));
        receiver.finish(|frame| heard.push(Heard { start: frame.start - age, ..frame.into() }));
        assert_eq!(heard, fresh, "after {age} samples");
    }
}

#[test]
fn sequence_numbers_wrap_on_the_air() {
    let (modulation, waveform) = (Modulation::new(1, 4).unwrap(), Waveform::default());
    let (mut transmitter, mut feed) =
        (Transmitter::new(modulation, waveform, &[0]).unwrap(), Feed::default());
    transmitter.whole_frame(
        Envelope { sequence: SEQUENCE_PERIOD - 2, ..Envelope::default() },
        modulation,
        &[0],
        b"",
        &mut feed,
    );
    let (mut receiver, mut heard) = (Receiver::new(waveform, 1).unwrap(), Vec::new());
    for byte in 0..3 {
        transmitter.load(&[byte], byte == 2).unwrap();
        while transmitter.read(&mut feed) {
            receiver.push(&feed.samples, |frame| heard.push(Heard::from(frame)));
        }
    }
    receiver.finish(|frame| heard.push(frame.into()));
    let heard = Vec::from_iter(heard.into_iter().map(|frame| (frame.sequence, frame.payload.unwrap()[0])));
    assert_eq!(heard, [(SEQUENCE_PERIOD - 1, 0), (0, 1), (1, 2)]);
}
