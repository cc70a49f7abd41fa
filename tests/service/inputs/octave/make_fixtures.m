% Writes the other files in this folder: run "octave-cli make_fixtures.m" here.
% H is the channel that clean(16, 4) in ../bodies.py gives.
f = ((0:15).' - 8) * 360e3;
path = @(gain, delay, angle) gain * exp(-2i * pi * f * delay) .* exp(-1i * pi * sind(angle) * (1 + f / 7.25e9) * (0:3));
H = path(0.8 + 0.6i, 150e-9, 20) + path(-0.2 + 0.4i, 700e-9, -35);

save_header_format_string('# Created by Octave');
save('-v6', 'v6.mat', 'H');
note = 'drive test'; settings.scs = 30; parts = {1, 'a'}; flags = [true false]; frequencies = f; scale = 1 + 2i;
save('-v7', 'v7_workspace.mat', 'note', 'settings', 'parts', 'flags', 'H', 'frequencies', 'scale');
Hs = single(H);
save('-v7', 'v7_single.mat', 'Hs');
Hest = reshape(H, 16, 1, 4);
save('-v7', 'v7_estimate.mat', 'Hest');
other = conj(H);
save('-v7', 'v7_two.mat', 'H', 'other');
save('-hdf5', 'hdf5.mat', 'note', 'H', 'frequencies');
save('-v4', 'v4.mat', 'H');

body = struct('user_id', 7, 'noise_variance', NaN, 'srs', struct('real', real(H), 'imag', imag(H)));
file = fopen('jsonencode.json', 'w'); fputs(file, jsonencode(body)); fclose(file);
body.srs.real(3, 2) = NaN;
file = fopen('jsonencode_nan.json', 'w'); fputs(file, jsonencode(body)); fclose(file);
batch = struct('user_ids', 7, 'srs', struct('real', reshape(real(H), 1, 16, 4), 'imag', reshape(imag(H), 1, 16, 4)));
file = fopen('jsonencode_batch_of_one.json', 'w'); fputs(file, jsonencode(batch)); fclose(file);
