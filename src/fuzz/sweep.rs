//! Fuzzes the reader of sweep files, in any text encoding.

use super::{Target, save};
use crate::measurement::{Measured, SweepFormat};
use padsm_phy::waveform::MAX_TAPS;

pub const TARGET: Target = Target {
    name: "sweep",
    run,
    seeds,
    words: "tap rssi_db unit format_version dBm dBFS sep=; -inf 127 9.91e37 antenna power mean phase_deg flags no_beacon dead x_m mW # | \" \r\n",
};

fn seeds() -> Vec<Vec<u8>> {
    let texts = [
        "tap,rssi_db,unit,format_version\n0,-61.5,dBFS,1\n1,-50.25,dBFS,1\n0,-70,dBFS,1\n",
        "Bench 2\r\n\r\nTap;RSSI (dB);note\r\n0;-61,5;\"a\r\nb\"\r\n3;\u{2212}7E+01 dB;\r\n;;\r\n",
        "# tap rssi_db\n0.0e+00  -61.5\n# moved the horn\n1   -50.25\n",
        "time,tap0,Tap 2 (dBm)\ns,dBm,dBm\n0,-61.5,-inf\n1,-60,-50\n",
        "Port no.;Mean power\nT0;-51\nT2;999\n",
    ];
    let utf16 = format!("\u{feff}{}", texts[1]).encode_utf16().flat_map(u16::to_le_bytes).collect();
    texts.into_iter().map(Vec::from).chain([utf16]).collect()
}

/// Fuzzes the sweep file reader. Accepted levels must be in range, and must survive being written to a clean
/// file and read back.
fn run(bytes: &[u8]) -> bool {
    let Ok(Measured::Sweep(levels)) = Measured::read(&save("sweep.csv", bytes), &SweepFormat::default())
    else {
        return false;
    };
    assert!(levels.iter().all(|(tap, level)| tap < MAX_TAPS && level <= 400.0));
    if let Ok(strongest) = levels.strongest(1) {
        assert!(levels.iter().all(|(_, level)| level <= levels.by_tap()[strongest[0]]));
    }
    // Skip the round trip if a mean is below -400 dB, the limit for a single reading. Averaging in readings
    // of minus infinity can cause that.
    if levels.iter().all(|(_, level)| level >= -400.0 || level.is_infinite()) {
        let rows: String = levels.iter().map(|(tap, level)| format!("{tap},{level}\n")).collect();
        let clean = save("sweep.csv", format!("tap,rssi_db\n{rows}").as_bytes());
        let literal = SweepFormat {
            no_reading: Some(Vec::new()),
            first_tap: Some(0),
            unsigned: Some(false),
            ..SweepFormat::default()
        };
        assert_eq!(Measured::read(&clean, &literal).unwrap().levels(), levels);
    }
    true
}
