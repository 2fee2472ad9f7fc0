//! What the user is told when the board, the port or the settings are wrong.

use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

use super::rig::{Port, Rig, frames};
use crate::switch::pins::Pins;
use crate::switch::sequencer::protocol::{BUFFER_SLOTS, Bitstream};
use crate::switch::sequencer::{Board, Sequencer, SequencerSettings, Start};
use padsm_common::error::Error;

/// A fake port with a device that is not a sequencer, and sends the same bytes for ever. If those are empty,
/// it also accepts no writes.
struct Stranger(Vec<u8>);

impl Read for Stranger {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        std::thread::sleep(Duration::from_millis(5));
        self.0.as_slice().read(bytes)
    }
}

impl Write for Stranger {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        std::thread::sleep(Duration::from_millis(5));
        if self.0.is_empty() { Err(ErrorKind::TimedOut.into()) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn assert_fails<T>(result: Result<T, Error>, words: &str) {
    let error = result.err().expect("a failure");
    assert!(matches!(error, Error::Io { .. }) && error.to_string().contains(words), "{error}");
}

#[test]
fn a_port_without_a_board_of_a_known_version_is_refused() {
    let settings = SequencerSettings::new(1e6);
    let check = crc::Crc::<u16>::new(&crc::CRC_16_IBM_3740).checksum(&[0x18, 0]).to_be_bytes();
    for (bytes, words) in [
        (&b""[..], "the sequencer on COM3: the board does not answer"),
        (b"~$GPGGA,,,~", "does not answer"),
        (
            &[0x7e, 0x18, 0, check[0], check[1], 0x7e],
            "speaks version 1 of the protocol and padsm version 2; load",
        ),
    ] {
        assert_fails(Sequencer::new(Stranger(bytes.to_vec()), "COM3", &settings), words);
    }
    let missing = tempfile::tempdir().unwrap().path().join("port");
    assert_fails(Sequencer::open(missing.to_str().unwrap(), &settings), "cannot open the sequencer");
}

#[test]
fn a_board_that_goes_away_gives_a_clear_error() {
    let rig = || {
        let mut rig = Rig::new(Bitstream::Internal, SequencerSettings::new(1e6));
        rig.sequencer.push(&[1, 0], Start::Trigger).unwrap();
        rig
    };
    let mut unplugged = rig();
    unplugged.state().unplugged = true;
    assert_fails(unplugged.sequencer.push(&[1, 0], Start::Trigger), "the port is gone");
    let mut reset = rig();
    reset.state().board = Board::default();
    assert_fails(reset.sequencer.report(), "the board was reset");
    let mut silent = rig();
    silent.state().deaf = usize::MAX;
    assert_fails(silent.sequencer.hold(1), "does not answer");
}

#[test]
fn a_trigger_that_never_comes_gives_a_clear_error() {
    let mut rig = Rig::new(Bitstream::Internal, SequencerSettings::new(2e6));
    let frames = frames(&[0, 1, 2, 3, 4, 5], 2, 8192, 10);
    assert_fails(
        frames.iter().try_for_each(|frame| rig.sequencer.push(frame, Start::Trigger).map(drop)),
        "no trigger came",
    );
}

#[test]
fn dropping_the_driver_selects_no_tap() {
    let mut rig = Rig::new(Bitstream::Internal, SequencerSettings::new(1e6));
    rig.sequencer.hold(5).unwrap();
    drop(rig.sequencer);
    assert_eq!(rig.port.0.borrow_mut().board.pins(0.0), Some(0));
}

#[test]
fn what_the_board_cannot_do_is_refused() {
    let good = || SequencerSettings::new(1e6);
    for settings in [
        SequencerSettings::new(499.0),
        SequencerSettings::new(51e6),
        SequencerSettings::new(30e6),
        SequencerSettings { clock_offset: 10e-6, ..SequencerSettings::new(50e6) },
        SequencerSettings::new(f64::NAN),
        SequencerSettings { skew: f64::INFINITY, ..good() },
        SequencerSettings { clock_offset: 0.01, ..good() },
        SequencerSettings { pins: Pins { map: vec![16], ..Pins::default() }, ..good() },
    ] {
        assert!(matches!(Sequencer::open("unused", &settings), Err(Error::Invalid(_))), "{settings:?}");
    }
    let mut rig = Rig::new(
        Bitstream::Internal,
        SequencerSettings { pins: Pins { map: vec![0, 1, 2, 3], ..Pins::default() }, ..good() },
    );
    let patternless: Vec<_> = (0..20_000).map(|slot| (slot % 15) as u8).collect();
    for codes in [&[1, 16][..], &patternless] {
        assert!(matches!(rig.sequencer.push(codes, Start::Trigger), Err(Error::Invalid(_))));
    }
    assert!(matches!(rig.sequencer.hold(16), Err(Error::Invalid(_))));
}

#[test]
fn a_rate_or_a_frame_beyond_this_board_is_refused_with_the_fix() {
    let error =
        Sequencer::new(Port::new(Bitstream::Internal), "rig", &SequencerSettings::new(12.5e6)).err().unwrap();
    assert!(matches!(error, Error::Invalid(_)) && error.to_string().contains("CLOCK=external"), "{error}");
    let mut rig = Rig::new(Bitstream::External, SequencerSettings::new(16.666667e6));
    let error = rig.sequencer.push(&[1; BUFFER_SLOTS + 10], Start::Trigger).unwrap_err();
    assert!(error.to_string().contains("lower modem.frame_bytes"), "{error}");
}

#[test]
fn a_fast_frame_without_its_load_time_underruns() {
    let mut rig = Rig::new(Bitstream::External, SequencerSettings::new(50e6));
    rig.play(&frames(&[0, 1], 8, 1500, 1));
    assert_eq!(rig.sequencer.report().unwrap().underruns, 1);
}

#[cfg(unix)]
#[test]
fn a_real_terminal_works_until_it_is_closed() {
    use serialport::SerialPort;

    let (mut far_end, near_end) = serialport::TTYPort::pair().unwrap();
    let board = std::thread::spawn(move || {
        far_end.set_timeout(Duration::from_secs(20)).unwrap();
        let (mut board, mut bytes) = (Board::default(), [0; 256]);
        // Tap code 13 is a carriage return, which a terminal not in raw mode would translate.
        while board.pins(0.0) != Some(13) {
            let length = far_end.read(&mut bytes).unwrap();
            far_end.write_all(&board.receive(&bytes[..length])).unwrap();
        }
        far_end
    });
    let mut sequencer = Sequencer::open(&near_end.name().unwrap(), &SequencerSettings::new(1e6)).unwrap();
    sequencer.hold(13).unwrap();
    drop(board.join().unwrap());
    assert_fails(sequencer.report(), "the port is gone");
}

#[test]
fn the_count_of_frames_and_the_packets_numbers_go_on_past_their_wraps() {
    let mut rig = Rig::new(Bitstream::Internal, SequencerSettings::new(1e6));
    rig.state().board.age(u16::MAX - 100);
    let before = rig.sequencer.report().unwrap().played;
    frames(&[0, 1], 4, 10, 300).into_iter().for_each(|frame| rig.play(&[frame]));
    assert_eq!(rig.sequencer.report().unwrap().played, before + 300);
    let trace = rig.state().trace.clone();
    rig.assert_slots(&trace);
}
