//! Tests of `rx --replay` on a memory-mapped file.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};

use crate::sandbox::{Run, Sandbox, peak_memory};

#[test]
fn memory_does_not_grow_with_the_file_and_one_that_shrinks_is_an_error() {
    const SILENCE: u64 = 160_000_000;
    let sandbox = Sandbox::new();
    // Send more than a pipe's buffer holds, so that `rx` blocks on its output in the middle of the recording.
    sandbox.input(200_000);
    sandbox.run("tx --input in --record sent").exits(0);
    sandbox.run("emulate --replay sent --record heard").exits(0);
    for threads in [1, 2] {
        let mut file = File::create(sandbox.path("bare")).unwrap();
        file.seek(SeekFrom::Start(SILENCE)).unwrap();
        file.write_all(&sandbox.read("heard.sigmf-data")).unwrap();
        let mut child = sandbox
            .start(&format!("rx --replay bare --datatype cf32 --channels 2 --output - --threads {threads}"));
        child.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
        let peak = peak_memory(&child);
        file.set_len(SILENCE).unwrap();
        Run::from(child.wait_with_output().unwrap()).exits(1).says("shrank while it was read");
        assert!(peak < 110.0, "{peak} MB");
    }
}
