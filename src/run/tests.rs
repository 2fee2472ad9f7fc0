use std::io::{self, Read};

use padsm_common::error::Error;
use padsm_mac::PayloadSource;

use super::*;
use crate::Flowgraph;
use crate::jobs::Destination;

fn piped(input: impl Read + Send + 'static) -> Content {
    Content::Bytes(PayloadSource::pipe(Box::new(input)).unwrap())
}

fn parts(content: Content) -> (Framer, EmulatorThread, Decoder) {
    let flowgraph = Flowgraph::shipped("office").unwrap();
    let taps = flowgraph.choose_taps(&flowgraph.sweep());
    let reception = Reception::open(&Destination::default(), None).unwrap();
    (
        Framer::new(content, &flowgraph, &taps).unwrap(),
        EmulatorThread::start(flowgraph.emulator()).unwrap(),
        Decoder::new(flowgraph.receiver(2).unwrap(), reception),
    )
}

struct Broken;

impl Read for Broken {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::other("bad sector"))
    }
}

impl Sink for Broken {
    fn take(&mut self, _: Samples) -> Result<()> {
        Err(Error::Invalid("full".into()))
    }

    fn is_satisfied(&self) -> bool {
        false
    }
}

#[test]
fn a_failing_source_ends_the_run_with_its_error() {
    let (mut source, mut medium, mut sink) = parts(piped(io::repeat(7).take(10_000).chain(Broken)));
    let error = run(&mut source, &mut medium, &mut sink, |_, _, _| true).unwrap_err();
    assert_eq!(error.to_string(), "cannot read the input: bad sector");
}

#[test]
fn a_failing_sink_stops_an_endless_source_and_an_idle_one() {
    let (idle, _writer) = io::pipe().unwrap();
    for content in
        [Content::TestPattern { frames: None, repeats: false }, piped(io::repeat(7).take(2000).chain(idle))]
    {
        let (mut source, mut medium, _) = parts(content);
        assert_eq!(
            run(&mut source, &mut medium, &mut Broken, |_, _, _| true).unwrap_err().to_string(),
            "full"
        );
    }
}

#[test]
fn after_a_stop_every_frame_under_way_still_arrives() {
    let (mut source, mut medium, mut sink) = parts(piped(io::repeat(7)));
    run(&mut source, &mut medium, &mut sink, |_, _, sink| sink.reception.statistics.frames_ok < 5).unwrap();
    sink.flush().unwrap();
    let sent = source.sent();
    assert!(sent.interrupted && sent.frames_sent == sink.reception.statistics.frames_ok, "{sent:?}");
}
