//! Long frames: at the lowest code rates, the body fails before acquisition and the header do.

use padsm_channel::bench::Bench;
use padsm_phy::fec::{Fec, LdpcRate};
use padsm_phy::frame::{Header, frame_slots};
use padsm_phy::modem::Modulation;
use padsm_phy::simd::Backend;
use padsm_phy::waveform::Waveform;

const LOWEST: Fec = Fec::Ldpc(LdpcRate::OneThird);

fn bench(nt: usize, psk: usize, nr: usize, snr_db: f64) -> Bench {
    let bench = Bench::new(Modulation::new(nt, psk).unwrap(), nr, Waveform::default(), snr_db);
    let mut bench = Bench { fec: LOWEST, length: 150, ..bench }.offset(0.25, 1e-4, 0.25);
    bench.setup.impairments.dc_db = Some(0.0);
    bench
}

#[test]
fn headers_still_arrive_at_an_snr_that_loses_most_bodies() {
    for (nt, psk, nr, snr_db) in
        [(1, 2, 1, -0.5), (1, 2, 2, -2.7), (1, 2, 4, -4.5), (4, 2, 4, -2.0), (1, 4, 4, -2.2)]
    {
        let bench = bench(nt, psk, nr, snr_db);
        let heard = bench.run(100);
        let bodies = bench.delivered(&heard).len();
        println!("Nt={nt}, {psk}-PSK, Nr={nr}, {snr_db} dB: {} headers, {bodies} bodies", heard.len());
        assert!(heard.len() >= 98 && bodies < 50);
        let better = self::bench(nt, psk, nr, snr_db + 2.0);
        assert!(better.delivered(&better.run(50)).len() >= 49);
    }
}

#[test]
fn a_long_frame_is_found_once_at_its_start_however_the_stream_is_cut() {
    let bench = bench(2, 2, 2, 20.0).offset(-0.1, 0.0, 0.0);
    let (samples, header) = (
        bench.samples(4),
        Header { fec: LOWEST, modulation: bench.modulation, length: 150, ..Header::default() },
    );
    let whole = bench.receive(Backend::default(), [&samples[..]]);
    assert_eq!((whole.len(), bench.delivered(&whole)), (4, vec![0, 1, 2, 3]));
    let plain = Bench { fec: Fec::None, ..bench.clone() }.run(1)[0].start;
    assert!(
        header.is_long()
            && whole
                .iter()
                .zip(0..)
                .all(|(frame, k)| frame.start == plain + 4 * k * frame_slots(&header) as i64)
    );
    assert_eq!(bench.receive(Backend::default(), samples.chunks(2 * 37)), whole);
    // Cut off the first frame's lead-in: the receiver must still acquire that frame from its preamble.
    assert_eq!(bench.delivered_from(&samples[2 * 4 * 600..]), [0, 1, 2, 3]);
}
