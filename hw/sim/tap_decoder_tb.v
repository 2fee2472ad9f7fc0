// Drives two decoders that share a waveguide of 12 taps with codes that last from one clock to many.
module tap_decoder_tb;
    parameter DEAD_CLOCKS = 3;

    reg clk = 0, rst = 1;
    reg [7:0] code = 0;
    wire [7:0] near;
    wire [3:0] far_n;
    wire [11:0] select = {~far_n, near};
    reg [7:0] sampled[0:49999];
    reg [11:0] expected, closed = 0, seen = 0;
    integer now = 0, open_for = 0;

    tap_decoder #(.DEAD_CLOCKS(DEAD_CLOCKS)) first (.select(near), .*);
    tap_decoder #(.FIRST_TAP(8), .TAPS(4), .DEAD_CLOCKS(DEAD_CLOCKS), .ACTIVE_LOW(1)) second (.select(far_n), .*);

    task tick;
        now = now + 1;
        sampled[now] = code;
        #1 clk = 1;
        #1 clk = 0;
    endtask

    task check;
        expected = sampled[now-2] == 0 ? 0 : 12'd1 << (sampled[now-2] - 1);
        for (integer k = 1; k <= DEAD_CLOCKS; k++) if (sampled[now-2-k] != sampled[now-2]) expected = 0;
        if (select !== expected) $fatal(1, "clock %0d: lines %b, not %b", now, select, expected);
    endtask

    initial begin
        repeat (10) tick;
        rst = 0;
        repeat (3000) begin
            code = 8'($urandom % 8 == 0 ? $urandom : $urandom % 14);
            repeat (1 + $urandom % 10) begin
                tick;
                check;
                if (select != 0 && select != closed && open_for < DEAD_CLOCKS) $fatal(1, "made before break");
                if (select != 0) closed = select;
                open_for = select == 0 ? open_for + 1 : 0;
                seen = seen | select;
            end
        end
        if (!(&seen)) $fatal(1, "some taps were never selected: %b", seen);
        code = 1;
        repeat (10) tick;
        rst = 1;
        tick;
        if (select !== 0) $fatal(1, "a tap is selected in reset");
        $finish;
    end
endmodule
