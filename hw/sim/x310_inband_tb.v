// Plays the file +vectors=PATH into x310_inband. A line is one clock: tx_running, tx_data, gpio_out, and the pins that
// have to show after that clock's edge, all in hexadecimal. It prints the number of clocks that it has checked.
module x310_inband_tb;
    reg clk = 0, rst = 1, tx_running = 0;
    reg [31:0] tx_data = 0, gpio_out = 0;
    reg [11:0] expected, panel_in = 12'h9c3;
    wire [31:0] gpio_in;
    wire [11:0] panel_out;
    string path;
    integer file, clocks = 0;

    x310_inband core (.*);

    task tick;
        #1 clk = 1;
        #1 clk = 0;
    endtask

    initial begin
        if (!$value$plusargs("vectors=%s", path)) $fatal(1, "give +vectors=PATH");
        file = $fopen(path, "r");
        tick;
        rst = 0;
        while ($fscanf(file, "%h %h %h %h\n", tx_running, tx_data, gpio_out, expected) == 4) begin
            tick;
            if (panel_out !== expected) $fatal(1, "clock %0d: pins %h, not %h", clocks, panel_out, expected);
            clocks = clocks + 1;
        end
        $display("%0d clocks, inputs %h", clocks, gpio_in);
        $finish;
    end
endmodule
