//! The link's blocks on whole payloads, feeds and recordings.

use std::io;
use std::path::Path;

use num_complex::Complex32;

use crate::flowgraph::Flowgraph;
use crate::recording::{Description, Reader, Writer};
use crate::run::{Framer, Payload, Source};
use padsm_common::cancel::Cancel;
use padsm_common::error::{Error, Result, require};
use padsm_hardware::radio::{FeedSink, SampleSource};
use padsm_phy::chain::Frame;
use padsm_phy::frame::{Header, frame_slots};
use padsm_phy::samples::Samples;
use padsm_phy::waveform::Feed;

/// The most values in an array that one call makes.
const MOST_SAMPLES: usize = 1 << 30;

/// An empty list with room for `count` values. Unlike growing one, it fails with an error.
pub fn reserve<T>(count: usize) -> Result<Vec<T>> {
    require!(
        count <= MOST_SAMPLES,
        "that makes {count} values, and one call makes up to 2^30; work in pieces"
    );
    let mut values = Vec::new();
    let refused = |_| Error::io(format!("cannot hold {count} values"))(io::ErrorKind::OutOfMemory.into());
    values.try_reserve_exact(count).map(|()| values).map_err(refused)
}

/// Refuses a flowgraph that is past the emulator's limits.
pub fn check_emulation(flowgraph: &Flowgraph) -> Result<()> {
    flowgraph.check_emulation()
}

/// Refuses samples that do not go with their tap codes.
pub fn check_feed(sps: usize, samples: &[Complex32], codes: &[u8]) -> Result<()> {
    require!(
        samples.len() == sps * codes.len(),
        "the feed has {} samples for {} tap codes; give {sps} samples for each code, as waveform.sps says",
        samples.len(),
        codes.len()
    );
    Ok(())
}

/// One transfer, as `padsm tx` sends it.
pub fn transmit(flowgraph: &Flowgraph, taps: &[usize], payload: &Payload, cancel: &Cancel) -> Result<Feed> {
    let (content, frames) = payload.open(flowgraph.frame_bytes)?;
    let mut source = Framer::new(content, flowgraph, taps)?;
    // A last frame also states the size of those before it.
    let longest = frame_slots(&Header { last: true, sequence: 1, ..flowgraph.header() });
    let slots = longest.saturating_mul(frames.map_or(usize::MAX, |frames| frames.max(1) as usize));
    let mut feed =
        Feed { samples: reserve(slots.saturating_mul(flowgraph.waveform().sps()))?, codes: reserve(slots)? };
    let mut piece = Feed::default();
    while source.next(&mut piece, cancel.is_cancelled())? {
        feed.append(&piece);
    }
    Ok(feed)
}

/// Gives a feed to a sink, a frame at a time.
pub(super) fn send(
    sink: &mut impl FeedSink,
    sps: usize,
    mut samples: &[Complex32],
    codes: &[u8],
    cancel: &Cancel,
) -> Result<()> {
    check_feed(sps, samples, codes)?;
    for codes in codes.split_inclusive(|&code| code == 0) {
        if cancel.is_cancelled() {
            return Err(Error::interrupted());
        }
        let (frame, rest) = samples.split_at(sps * codes.len());
        sink.send(&Feed { samples: frame.into(), codes: codes.into() })?;
        samples = rest;
    }
    Ok(())
}

/// Writes a transmit recording, with its tap schedule.
pub fn record_feed(
    name: &Path,
    description: Description,
    samples: &[Complex32],
    codes: &[u8],
    cancel: &Cancel,
) -> Result<Writer> {
    let sps = description.waveform.sps();
    let mut writer = Writer::create_feed(name, description)?;
    send(&mut writer, sps, samples, codes, cancel).map(|()| writer)
}

/// [`Writer::write`] for whole samples of 16-bit I and Q.
pub fn write_cs16(writer: &mut Writer, values: &[[i16; 2]]) -> Result<()> {
    writer.put(Samples::Shorts(values))
}

/// Reports every frame of a recording.
pub fn replay(
    flowgraph: &Flowgraph,
    mut reader: Reader,
    blocks: bool,
    cancel: &Cancel,
    report: &mut dyn FnMut(&Frame),
) -> Result<()> {
    let mut receiver = flowgraph.recording_receiver(&reader)?.with_blocks(blocks);
    while let Some(samples) = SampleSource::read(&mut reader)?.filter(|_| !cancel.is_cancelled()) {
        receiver.take(samples, report);
    }
    reader.warn_if_truncated();
    receiver.finish(report);
    Ok(())
}
