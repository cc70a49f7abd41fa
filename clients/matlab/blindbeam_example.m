function sum_rate = blindbeam_example(url)
%BLINDBEAM_EXAMPLE Sound four users on NR band n1, fetch their precoders and score them.
%   Start a service with "blindbeam serve", then call blindbeam_example, or blindbeam_example(URL).

if nargin < 1
    url = 'http://127.0.0.1:8000';
end
antennas = 32;
users = 4;
snr_db = 20;
rb = 25;

site = blindbeam.request(url, 'PUT', '/cells/matlab', struct(), ...
    struct('band', 'n1', 'bandwidth_mhz', 20, 'scs_khz', 30, 'antennas', antennas));
cleanup = onCleanup(@() blindbeam.request(url, 'DELETE', '/cells/matlab', struct()));
pilots = site.resource_blocks;
pilots_hz = site.ul_carrier_hz + ((0:pilots - 1).' - floor(pilots / 2)) * site.pilot_spacing_hz;
block_hz = site.dl_carrier_hz + (rb - (site.resource_blocks - 1) / 2) * site.rb_spacing_hz;

ids = cell(1, users);
downlink = zeros(users, antennas);
for k = 1:users
    delays_s = [100, 420] * 1e-9 + k * 30e-9;
    angles_deg = -62 + 24 * k + [0, 7];
    gains = [0.9, 0.4i] / sqrt(antennas);
    H = response(pilots_hz, delays_s, angles_deg, gains, site);
    H = H + sqrt(0.1 / antennas / 2) * complex(randn(size(H)), randn(size(H)));  % 10 dB a sample

    ids{k} = sprintf('ue%d', k);
    found = blindbeam.sound(url, ids{k}, H, 'cell_id', 'matlab');
    fprintf('%s: %d paths, the strongest at %.0f ns and %.1f degrees (true: %.0f, %.1f)\n', ids{k}, ...
        numel(found.paths), found.paths(1).delay_s * 1e9, found.paths(1).angle_deg, ...
        delays_s(1) * 1e9, angles_deg(1));
    downlink(k, :) = response(block_hz, delays_s, angles_deg, gains, site);
end

[W, answer] = blindbeam.precoder(url, rb, 'cell_id', 'matlab', 'users', ids, 'snr_db', snr_db);

received = 10^(snr_db / 10) * abs(downlink * W).^2;
floor_for_common = 1 + sum(received(:, 2:end), 2);
wanted = diag(received(:, 2:end));
sum_rate = min(log2(1 + received(:, 1) ./ floor_for_common)) ...
    + sum(log2(1 + wanted ./ (floor_for_common - wanted)));
fprintf('sum rate on the true downlink: %.2f bit/s/Hz (predicted: %.2f)\n', sum_rate, answer.predicted.sum_rate);
end

function H = response(frequencies_hz, delays_s, angles_deg, gains, site)
% The channel of these paths, frequencies x antennas, for elements half an uplink wavelength apart.
H = 0;
for l = 1:numel(gains)
    H = H + gains(l) * exp(-2i * pi * (frequencies_hz - site.ul_carrier_hz) * delays_s(l)) ...
        .* exp(-1i * pi * sind(angles_deg(l)) * frequencies_hz / site.ul_carrier_hz * (0:site.antennas - 1));
end
end
