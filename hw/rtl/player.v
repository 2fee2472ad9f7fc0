// After a trigger, outputs one step in each slot, until a step needs a new trigger or the queue is empty.
module player (
    input  wire        clk,
    // Stops playing, and outputs the `held` levels until a frame is queued.
    input  wire        clear,
    input  wire [15:0] held,
    input  wire [15:0] idle,
    // `period` is the clocks in a slot times 2^32. `first` is the clocks in the first slot after a trigger.
    // A period under 4 clocks has no fraction.
    input  wire [48:0] period,
    input  wire [16:0] first,
    input  wire        fired,
    input  wire [15:0] step_levels,
    input  wire        step_waits,
    input  wire        step_last,
    input  wire        step_valid,
    output wire        step_take,
    output reg  [15:0] levels,
    // Each of these pulses once per event: a frame ended, a frame's steps came late, a trigger found no frame.
    output reg         finished,
    output reg         underrun,
    output reg         missed
);
    reg playing;
    reg [15:0] shown;
    reg last;
    reg [16:0] timer;
    reg slot_ends, single_clock;
    // The next slot's length is computed during this slot. The 32-bit sum is pipelined in two halves.
    reg [31:0] fraction, next_fraction;
    reg half_carry, carry;
    reg [16:0] next_length;

    wire armed = !playing && step_valid && step_waits;
    wire follows = step_valid && !step_waits;
    wire late = !playing && follows;
    wire start = armed && fired;
    wire advance = playing && slot_ends;
    assign step_take = start || late || advance && follows;

    always @(posedge clk) begin
        {half_carry, next_fraction[15:0]} <= {1'b0, fraction[15:0]} + {1'b0, period[15:0]};
        {carry, next_fraction[31:16]} <= {1'b0, fraction[31:16]} + {1'b0, period[31:16]} + {16'd0, half_carry};
        next_length <= period[48:32] + {16'd0, carry};
        single_clock <= period[48:32] == 1;
        timer <= !playing ? first : slot_ends ? next_length : timer - 1;
        slot_ends <= playing && (timer == 2 || slot_ends && single_clock);
        if (!playing) fraction <= 0;
        else if (slot_ends) fraction <= next_fraction;

        if (clear) {playing, shown} <= {1'b0, held};
        else if (start || advance && follows) {playing, shown, last} <= {1'b1, step_levels, step_last};
        else if (advance) {playing, shown} <= {1'b0, idle};
        levels <= armed ? step_levels : shown;

        finished <= advance && last || late && step_last;
        underrun <= late && step_last;
        missed <= fired && !armed;
    end
endmodule
