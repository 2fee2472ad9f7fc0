// The tap sequencer of docs/reference/sequencer-protocol.md.
module sequencer (
    input  wire        clk,
    // Hold the reset for at least eight clocks.
    input  wire        rst,
    // High if `clk` is 50 MHz from the radio's reference, and low if it is the board's own 50.25 MHz.
    input  wire        shared,
    input  wire        rx,
    output wire        tx,
    input  wire        trigger,
    // The pins' levels from the next clock on. They go to the pads' output registers.
    output wire [15:0] pins,
    // The output enable. It is low until the host has said which levels select no tap.
    output reg         driven
);
    localparam [7:0] SETUP = 8'h21, HOLD = 8'h22, SCHEDULE = 8'h23, STATUS = 8'h28;

    // Packets from the host.
    wire [7:0] rx_data, tag, number;
    wire [15:0] word;
    wire [3:0] length;
    wire rx_valid, word_valid, done, good;

    uart_rx uart_rx (.clk(clk), .rst(rst), .rx(rx), .data(rx_data), .valid(rx_valid));
    packet_rx packet_rx (
        .clk(clk), .rst(rst), .data(rx_data), .valid(rx_valid), .tag(tag), .number(number),
        .word(word), .word_valid(word_valid), .done(done), .good(good), .length(length)
    );

    // A packet is validated in one clock, and executed in the next.
    reg [143:0] latest_words;
    reg [15:0] idle, quiet, patience, held;
    reg [16:0] first;
    reg [48:0] period;
    reg [7:0] expected;
    reg ready, setup, hold, commit, discard, heard, damaged, clear;
    // Feeding the watchdog is delayed until a hold has reached `levels`, so that the old levels never reappear.
    reg [1:0] feed;
    // These flags are decoded from the header, so they are settled long before the packet ends.
    reg is_setup, is_hold, is_schedule, is_next;
    wire overflow;
    wire in_turn = done && good && is_next;
    wire stores = in_turn && is_schedule && !overflow;

    always @(posedge clk) begin
        if (word_valid) latest_words <= {latest_words[127:0], word};
        {is_setup, is_hold, is_schedule} <= {tag == SETUP, tag == HOLD, tag == SCHEDULE};
        is_next <= ready && number == expected;
        setup <= done && good && is_setup && length == 9;
        hold <= in_turn && is_hold && length == 1;
        commit <= stores;
        discard <= done && !stores;
        heard <= done && good;
        damaged <= done && !good;

        if (setup) {idle, period} <= {latest_words[143:128], latest_words[112:64]};
        if (setup) {first, quiet, patience} <= latest_words[48:0];
        if (setup || hold || commit) expected <= number + 1;
        if (setup) ready <= 1;
        held <= setup ? latest_words[143:128] : latest_words[15:0];
        clear <= rst || setup || hold;
        feed <= {feed[0], heard && (ready || setup)};
        if (rst) {ready, expected} <= 0;
    end

    // The schedule, from memory to the pins.
    wire [17:0] unpacked, buffered, step;
    wire [15:0] stored, levels;
    wire stored_valid, stored_take, unpacked_valid, unpacked_ready, step_valid, step_take;
    wire again, rewind, buffered_valid, room;
    wire fired, finished, underrun, missed, silent, ran_out;

    schedule_memory schedule (
        .clk(clk), .clear(clear), .in(word), .write(word_valid), .commit(commit), .discard(discard),
        .overflow(overflow), .out(stored), .valid(stored_valid), .take(stored_take)
    );
    unpacker unpacker (
        .clk(clk), .clear(clear), .word(stored), .word_valid(stored_valid), .word_take(stored_take),
        .levels(unpacked[15:0]), .waits(unpacked[16]), .last(unpacked[17]),
        .valid(unpacked_valid), .ready(unpacked_ready), .again(again), .rewind(rewind)
    );
    step_buffer buffer (
        .clk(clk), .clear(clear), .in(unpacked), .in_valid(unpacked_valid), .in_ready(unpacked_ready),
        .again(again), .rewind(rewind), .room(room), .out(buffered), .valid(buffered_valid)
    );
    fifo steps (
        .clk(clk), .clear(clear), .in(buffered), .in_valid(buffered_valid), .room(room),
        .out(step), .valid(step_valid), .take(step_take)
    );
    trigger_filter trigger_filter (.clk(clk), .rst(!ready), .quiet(quiet), .trigger(trigger), .fired(fired));
    player player (
        .clk(clk), .clear(clear), .held(held), .idle(idle), .period(period), .first(first), .fired(fired),
        .step_levels(step[15:0]), .step_waits(step[16]), .step_last(step[17]), .step_valid(step_valid),
        .step_take(step_take), .levels(levels), .finished(finished), .underrun(underrun), .missed(missed)
    );
    watchdog watchdog (.clk(clk), .rst(rst), .limit(patience), .feed(feed[1]), .silent(silent), .ran_out(ran_out));

    assign pins = silent ? idle : levels;
    // `driven` is delayed, because the levels of a setup packet take three clocks to reach the pads.
    reg [1:0] was_ready;
    always @(posedge clk) {driven, was_ready} <= {was_ready, ready};

    // Answers to the host.
    reg [15:0] frames, underruns, missed_triggers, damaged_packets, silences;
    // A setup or a hold takes three clocks to stop the old schedule. The counts and the answer wait for that.
    reg [1:0] restart;
    reg [2:0] answer;
    wire [7:0] tx_data;
    wire tx_valid, tx_ready;

    always @(posedge clk) begin
        restart <= {restart[0], setup};
        answer <= {answer[1:0], heard || damaged};
        if (finished) frames <= frames + 1;
        if (underrun) underruns <= underruns + 1;
        if (missed && ready) missed_triggers <= missed_triggers + 1;
        if (damaged) damaged_packets <= damaged_packets + 1;
        if (ran_out) silences <= silences + 1;
        if (rst || restart[1]) {frames, underruns, missed_triggers, damaged_packets, silences} <= 0;
    end

    packet_tx packet_tx (
        .clk(clk), .rst(rst), .send(answer[2]), .data(tx_data), .valid(tx_valid), .ready(tx_ready),
        .body({STATUS, expected, 14'd0, shared, ready, frames, underruns, missed_triggers, damaged_packets, silences})
    );
    uart_tx uart_tx (.clk(clk), .rst(rst), .data(tx_data), .valid(tx_valid), .ready(tx_ready), .tx(tx));
endmodule
