<?xml version="1.0" encoding="UTF-8"?>
<definition xmlns="http://definition.nexusformat.org/nxdl/3.1" name="NXbraggdip" extends="NXobject" type="group" category="application">
  <doc>Grains found from Bragg dips, format version 4. Vectors are in the sample frame, and unknown values are NaN.</doc>
  <group name="entry" type="NXentry">
    <field name="definition">
      <enumeration>
        <item value="NXbraggdip" />
      </enumeration>
    </field>
    <field name="program_name" />
    <group name="summary" type="NXcollection">
      <doc>The outcome in words.</doc>
      <field name="format_version" type="NX_INT" />
      <field name="verdict" type="NX_CHAR" />
      <field name="warnings" type="NX_CHAR" />
      <field name="notes" type="NX_CHAR" />
      <field name="sample" type="NX_CHAR" />
      <field name="instrument" type="NX_CHAR" />
      <field name="provisional" type="NX_BOOLEAN" />
    </group>
    <group name="phases" type="NXcollection">
      <doc>Each phase as a CIF.</doc>
      <field name="name" type="NX_CHAR" />
      <field name="cif" type="NX_CHAR" />
      <field name="formula" type="NX_CHAR" />
      <field name="space_group" type="NX_CHAR" />
    </group>
    <group name="grains" type="NXcollection">
      <doc>One accepted grain.</doc>
      <field name="ub_matrix" type="NX_FLOAT" units="NX_PER_LENGTH">
        <doc>Columns a*, b*, c* of the refined conventional cell, without 2π. Shape [n, 3, 3].</doc>
      </field>
      <field name="euler_angles" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Bunge angles, in the setting of ub_matrix. Shape [n, 3].</doc>
      </field>
      <field name="orientation_errors" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Root mean square misorientation from the truth. Shape [n].</doc>
      </field>
      <field name="cell_lengths" type="NX_FLOAT" units="NX_LENGTH">
        <doc>Refined a, b, c. Shape [n, 3].</doc>
      </field>
      <field name="cell_lengths_errors" type="NX_FLOAT" units="NX_LENGTH">
        <doc>Their standard deviations. Shape [n, 3].</doc>
      </field>
      <field name="cell_angles" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Refined α, β, γ. Shape [n, 3].</doc>
      </field>
      <field name="cell_angles_errors" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Their standard deviations. Shape [n, 3].</doc>
      </field>
      <field name="strain" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Against the given phase; NaN where the scan cannot fix it. Shape [n, 3, 3].</doc>
      </field>
      <field name="strain_errors" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its standard deviations, over all orientations that fit. Shape [n, 3, 3].</doc>
      </field>
      <field name="position" type="NX_FLOAT" units="NX_LENGTH">
        <doc>Centre of mass, of the part in view. Shape [n, 3].</doc>
      </field>
      <field name="volume" type="NX_FLOAT" units="NX_VOLUME">
        <doc>Volume in the grain map; NaN if it leaves the view. Shape [n].</doc>
      </field>
      <field name="mosaic_spread" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Full width at half maximum, at one place in it. Shape [n].</doc>
      </field>
      <field name="completeness" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Dips seen over dips clearly expected. Shape [n].</doc>
      </field>
      <field name="residual" type="NX_FLOAT" units="NX_LENGTH">
        <doc>Weighted root mean square misfit of the dip centres. Shape [n].</doc>
      </field>
      <field name="significance" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>√Δχ² of the fit without it, in counts that did not choose it. Shape [n].</doc>
      </field>
      <field name="dip_count" type="NX_INT">
        <doc>Dips that the refinement used. Shape [n].</doc>
      </field>
      <field name="ambiguous" type="NX_BOOLEAN">
        <doc>True where a second orientation fits as well. Shape [n].</doc>
      </field>
      <field name="alternative_ub_matrix" type="NX_FLOAT" units="NX_PER_LENGTH">
        <doc>That second orientation. Shape [n, 3, 3].</doc>
      </field>
      <field name="region" type="NX_INT">
        <doc>Row in regions of the pattern that it was refined on. Shape [n].</doc>
      </field>
      <field name="deviatoric_strain" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>The strain less its mean, which no flight path can feign. Shape [n, 3, 3].</doc>
      </field>
      <field name="deviatoric_strain_errors" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its standard deviations, likewise. Shape [n, 3, 3].</doc>
      </field>
      <field name="hydrostatic_strain" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>The mean of the strain's diagonal. Shape [n].</doc>
      </field>
      <field name="hydrostatic_strain_errors" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its standard deviation. Shape [n].</doc>
      </field>
      <field name="hydrostatic_calibrated" type="NX_BOOLEAN">
        <doc>True where the scan rests on a calibration that still holds. Shape [n].</doc>
      </field>
      <field name="leaves_view" type="NX_BOOLEAN">
        <doc>True where the detector's edge cuts it. Shape [n].</doc>
      </field>
      <field name="orientation_spread" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Mean angle of its voxels from ub_matrix; 0 where the dips show no bend. Shape [n].</doc>
      </field>
      <field name="rotation_incomplete" type="NX_BOOLEAN">
        <doc>True where it is bent, and the angles leave a part of that open. Shape [n].</doc>
      </field>
      <field name="further_ub_matrices" type="NX_FLOAT" units="NX_PER_LENGTH">
        <doc>Any third and further orientations that fit as well; NaN beyond a grain's last. Shape [n, k, 3, 3].</doc>
      </field>
      <field name="orientation_covariance" type="NX_FLOAT" units="NX_ANY">
        <doc>Of the rotation vector to the truth. Its trace is orientation_errors squared. Shape [n, 3, 3].</doc>
      </field>
      <field name="position_errors" type="NX_FLOAT" units="NX_LENGTH">
        <doc>Standard deviations of its position, over both readings of a mirror. Shape [n, 3].</doc>
      </field>
      <field name="volume_errors" type="NX_FLOAT" units="NX_VOLUME">
        <doc>That of its volume. Shape [n].</doc>
      </field>
      <field name="deviatoric_strain_precision" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>What its errors would be if ub_matrix were known to be the true one of its orientations. Shape [n, 3, 3].</doc>
      </field>
      <field name="strain_spread" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Root mean square norm of its voxels' strain about the mean; 0 where the dips show none. Shape [n].</doc>
      </field>
      <field name="strain_field_open" type="NX_BOOLEAN">
        <doc>True for a component whose change along some direction the angles leave open. Shape [n, 3, 3].</doc>
      </field>
      <field name="stress" type="NX_FLOAT" units="NX_PRESSURE">
        <doc>From its whole strain and its stiffness. Shape [n, 3, 3].</doc>
      </field>
      <field name="stress_errors" type="NX_FLOAT" units="NX_PRESSURE">
        <doc>Its standard deviations. Shape [n, 3, 3].</doc>
      </field>
      <field name="von_mises_stress" type="NX_FLOAT" units="NX_PRESSURE">
        <doc>The equivalent of that stress. Shape [n].</doc>
      </field>
      <field name="stiffness" type="NX_FLOAT" units="NX_PRESSURE">
        <doc>Voigt's matrix in the crystal frame; NaN if the phase's is unknown. Shape [n, 6, 6].</doc>
      </field>
      <field name="stiffness_source" type="NX_CHAR">
        <doc>Where that is from. Shape [n].</doc>
      </field>
      <field name="number" type="NX_INT">
        <doc>Its row, unless it keeps the number that it has in start_from. Shape [n].</doc>
      </field>
      <field name="hydrostatic_strain_precision" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its error without scale_error, which cancels between grains. Shape [n].</doc>
      </field>
      <field name="stress_precision" type="NX_FLOAT" units="NX_PRESSURE">
        <doc>The stress's errors, likewise. Shape [n, 3, 3].</doc>
      </field>
      <field name="deviatoric_stress" type="NX_FLOAT" units="NX_PRESSURE">
        <doc>The stress less its mean. Shape [n, 3, 3].</doc>
      </field>
      <field name="deviatoric_stress_errors" type="NX_FLOAT" units="NX_PRESSURE">
        <doc>Its standard deviations. Shape [n, 3, 3].</doc>
      </field>
      <field name="von_mises_stress_errors" type="NX_FLOAT" units="NX_PRESSURE">
        <doc>At most its standard deviation. Shape [n].</doc>
      </field>
      <field name="phase" type="NX_INT">
        <doc>Row in phases. Shape [n].</doc>
      </field>
    </group>
    <group name="regions" type="NXcollection">
      <doc>One row for each region.</doc>
      <field name="name" type="NX_CHAR">
        <doc>As the user named it, or how it was found. Shape [n].</doc>
      </field>
      <field name="grain" type="NX_INT">
        <doc>Row in grains, or -1. Shape [n].</doc>
      </field>
      <field name="phase" type="NX_INT">
        <doc>Row in phases, or -1. Shape [n].</doc>
      </field>
      <field name="position" type="NX_FLOAT" units="NX_LENGTH">
        <doc>Its centre. Shape [n, 3].</doc>
      </field>
      <field name="beam_direction" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>In the crystal frame, for a scan with only one. Shape [n, 3].</doc>
      </field>
      <field name="beam_direction_errors" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Root mean square angle from the truth. Shape [n].</doc>
      </field>
      <field name="mosaic_spread" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Full width at half maximum, by that profile. Shape [n].</doc>
      </field>
      <field name="wavelength_scale" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its wavelengths over those that the cell predicts. Shape [n].</doc>
      </field>
      <field name="wavelength_scale_errors" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its standard deviation. Shape [n].</doc>
      </field>
      <field name="correlation" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Of the fitted with the measured profile. Shape [n].</doc>
      </field>
      <field name="significance" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Standard deviations ahead of chance. Shape [n].</doc>
      </field>
      <field name="rival_beam_direction" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>The best other direction. Shape [n, 3].</doc>
      </field>
      <field name="rival_correlation" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its correlation. Shape [n].</doc>
      </field>
      <field name="ambiguous" type="NX_BOOLEAN">
        <doc>True where that rival fits as well. Shape [n].</doc>
      </field>
      <field name="disputed" type="NX_BOOLEAN">
        <doc>True where its sinusoids gave another answer than the search. Shape [n].</doc>
      </field>
    </group>
    <group name="rejected" type="NXcollection">
      <doc>One row for each candidate that was examined and not kept, the most significant first.</doc>
      <field name="ub_matrix" type="NX_FLOAT" units="NX_PER_LENGTH">
        <doc>As far as it was refined. Shape [n, 3, 3].</doc>
      </field>
      <field name="phase" type="NX_INT">
        <doc>Row in phases. Shape [n].</doc>
      </field>
      <field name="position" type="NX_FLOAT" units="NX_LENGTH">
        <doc>The middle of its body; NaN if it has none. Shape [n, 3].</doc>
      </field>
      <field name="significance" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>As that of a grain, and so perhaps negative. Shape [n].</doc>
      </field>
      <field name="reason" type="NX_CHAR">
        <doc>Why it is not among the grains. Shape [n].</doc>
      </field>
    </group>
    <group name="candidates" type="NXcollection">
      <doc>For a scan with one beam direction, the crystals that each region may hold, best first.</doc>
      <field name="region" type="NX_INT">
        <doc>Row in regions. Shape [n].</doc>
      </field>
      <field name="phase" type="NX_INT">
        <doc>Row in phases. Shape [n].</doc>
      </field>
      <field name="accepted" type="NX_BOOLEAN">
        <doc>False where it is too doubtful to state. Shape [n].</doc>
      </field>
      <field name="beam_direction" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>In the crystal frame. Shape [n, 3].</doc>
      </field>
      <field name="beam_direction_errors" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Root mean square angle, if it is right. Shape [n].</doc>
      </field>
      <field name="mosaic_spread" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Full width at half maximum. Shape [n].</doc>
      </field>
      <field name="wavelength_scale" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its wavelengths over those that the cell predicts. Shape [n].</doc>
      </field>
      <field name="correlation" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>With the profile, less any other crystal. Shape [n].</doc>
      </field>
      <field name="rival_correlation" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>That of the best other direction. Shape [n].</doc>
      </field>
      <field name="significance" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Standard deviations ahead of chance. Shape [n].</doc>
      </field>
    </group>
    <group name="beam_map" type="NXcollection">
      <doc>For a scan with one beam direction, one row for each crystal behind each square of pixels.</doc>
      <field name="cell" type="NX_INT">
        <doc>Row and column of the square. Shape [n, 2].</doc>
      </field>
      <field name="layer" type="NX_INT">
        <doc>0 for the square's clearest crystal, then 1 and 2. Shape [n].</doc>
      </field>
      <field name="position" type="NX_FLOAT" units="NX_LENGTH">
        <doc>Laboratory x and y, in the first exposure. Shape [n, 2].</doc>
      </field>
      <field name="phase" type="NX_INT">
        <doc>Row in phases. Shape [n].</doc>
      </field>
      <field name="beam_direction" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>In the crystal frame. Shape [n, 3].</doc>
      </field>
      <field name="beam_direction_errors" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Root mean square angle from the truth. Shape [n].</doc>
      </field>
      <field name="mosaic_spread" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Full width at half maximum along the ray. Shape [n].</doc>
      </field>
      <field name="wavelength_scale" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its wavelengths over those that the cell predicts. Shape [n].</doc>
      </field>
      <field name="wavelength_scale_errors" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its standard deviation. Shape [n].</doc>
      </field>
      <field name="strain" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>The mean along the ray, in the crystal frame of beam_direction; NaN where it is not fixed. Shape [n, 3, 3].</doc>
      </field>
      <field name="strain_errors" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its standard deviations. Shape [n, 3, 3].</doc>
      </field>
      <field name="strain_along_beam" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its normal component along the beam. Shape [n].</doc>
      </field>
      <field name="strain_along_beam_errors" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its standard deviation. Shape [n].</doc>
      </field>
      <field name="strain_across_beam" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>The mean of those across the beam. Shape [n].</doc>
      </field>
      <field name="strain_across_beam_errors" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its standard deviation. Shape [n].</doc>
      </field>
      <field name="strain_precision" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its errors without scale_error, which cancels between rays. Shape [n, 3, 3].</doc>
      </field>
      <field name="strain_along_beam_precision" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Likewise. Shape [n].</doc>
      </field>
      <field name="strain_across_beam_precision" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Likewise. Shape [n].</doc>
      </field>
    </group>
    <group name="spectra" type="NXcollection">
      <doc>One row for each exposure that had beam.</doc>
      <field name="rotation_angle" type="NX_FLOAT" units="NX_ANGLE">
        <doc>The position of the motor that moved most. Shape [n].</doc>
      </field>
      <field name="beam" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>The beam's direction, as used. Shape [n, 3].</doc>
      </field>
      <field name="lean" type="NX_FLOAT" units="NX_ANGLE">
        <doc>How far its refined pose leans the beam along the laboratory's x and y. Shape [n, 2].</doc>
      </field>
      <field name="projection" type="NX_FLOAT">
        <doc>From a sample point (x, y, z, 1) in mm to its row and column in radiographs. Shape [n, 2, 4].</doc>
      </field>
      <field name="sweep" type="NX_FLOAT" units="NX_ANGLE">
        <doc>How far the sample turned during it. Shape [n].</doc>
      </field>
    </group>
    <group name="dips" type="NXcollection">
      <doc>One row for each located dip.</doc>
      <field name="region" type="NX_INT">
        <doc>Row in regions. Shape [n].</doc>
      </field>
      <field name="spectrum" type="NX_INT">
        <doc>Row in spectra. Shape [n].</doc>
      </field>
      <field name="sinusoid" type="NX_INT">
        <doc>Row in sinusoids, or -1. Shape [n].</doc>
      </field>
      <field name="wavelength" type="NX_FLOAT" units="NX_LENGTH">
        <doc>Its centroid. Shape [n].</doc>
      </field>
      <field name="wavelength_errors" type="NX_FLOAT" units="NX_LENGTH">
        <doc>Its standard deviation. Shape [n].</doc>
      </field>
      <field name="width" type="NX_FLOAT" units="NX_LENGTH">
        <doc>The standard deviation of its profile. Shape [n].</doc>
      </field>
      <field name="depth" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>At its deepest bin, over the baseline. Shape [n].</doc>
      </field>
    </group>
    <group name="sinusoids" type="NXcollection">
      <doc>One row for each curve λ = k̂·d, fitted to its own dips alone.</doc>
      <field name="region" type="NX_INT">
        <doc>Row in regions. Shape [n].</doc>
      </field>
      <field name="d" type="NX_FLOAT" units="NX_LENGTH">
        <doc>Only its part in the beams' plane, if they lie in one. Shape [n, 3].</doc>
      </field>
      <field name="d_covariance" type="NX_FLOAT" units="NX_AREA">
        <doc>The covariance of d. Shape [n, 3, 3].</doc>
      </field>
      <field name="g" type="NX_FLOAT" units="NX_PER_LENGTH">
        <doc>-2 d / |d|^2; NaN if the beams lie in one plane. Shape [n, 3].</doc>
      </field>
      <field name="hkl" type="NX_INT">
        <doc>In the setting of its grain; zeros without one. Shape [n, 3].</doc>
      </field>
      <field name="residual" type="NX_FLOAT" units="NX_LENGTH">
        <doc>Root mean square misfit of its dips. Shape [n].</doc>
      </field>
      <field name="dip_count" type="NX_INT">
        <doc>Dips on it. Shape [n].</doc>
      </field>
    </group>
    <group name="neighbours" type="NXcollection">
      <doc>One row for each pair of grains that touch in the map.</doc>
      <field name="grains" type="NX_INT">
        <doc>Two rows in grains. Shape [n, 2].</doc>
      </field>
      <field name="area" type="NX_FLOAT" units="NX_AREA">
        <doc>Of their boundary. Shape [n].</doc>
      </field>
      <field name="misorientation" type="NX_FLOAT" units="NX_ANGLE">
        <doc>NaN between phases or beside an ambiguous grain. Shape [n].</doc>
      </field>
      <field name="sigma3" type="NX_BOOLEAN">
        <doc>True if any reading of theirs is within 2° of a cubic Σ3 twin. Shape [n].</doc>
      </field>
    </group>
    <group name="lattices" type="NXcollection">
      <doc>One row for each lattice found from the data alone, the best first.</doc>
      <field name="bravais" type="NX_CHAR">
        <doc>Such as 'cubic F'. Shape [n].</doc>
      </field>
      <field name="cell_lengths" type="NX_FLOAT" units="NX_LENGTH">
        <doc>Conventional a, b, c. Shape [n, 3].</doc>
      </field>
      <field name="cell_lengths_errors" type="NX_FLOAT" units="NX_LENGTH">
        <doc>Their standard deviations. Shape [n, 3].</doc>
      </field>
      <field name="cell_angles" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Conventional α, β, γ. Shape [n, 3].</doc>
      </field>
      <field name="cell_angles_errors" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Their standard deviations. Shape [n, 3].</doc>
      </field>
      <field name="distortion" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Largest strain needed for this symmetry. Shape [n].</doc>
      </field>
      <field name="indexed" type="NX_INT">
        <doc>Sinusoids that it explains. Shape [n].</doc>
      </field>
      <field name="matches" type="NX_CHAR">
        <doc>Built-in phases with this cell, separated by spaces. Shape [n].</doc>
      </field>
    </group>
    <group name="masked" type="NXcollection">
      <doc>What the reduction left out.</doc>
      <field name="dead_pixels" type="NX_INT">
        <doc>Row and column of each. Shape [n, 2].</doc>
      </field>
      <field name="hot_pixels" type="NX_INT">
        <doc>Row and column of each. Shape [n, 2].</doc>
      </field>
      <field name="gap_bins" type="NX_INT">
        <doc>Time bins in readout gaps. Shape [n].</doc>
      </field>
      <field name="beam_off_angles" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Angles without beam. Shape [n].</doc>
      </field>
    </group>
    <group name="alignment" type="NXcollection">
      <doc>One row for each quantity of the instrument.</doc>
      <field name="quantity" type="NX_CHAR">
        <doc>Named like its setting, if it has one. Shape [n].</doc>
      </field>
      <field name="unit" type="NX_CHAR">
        <doc>Of the four numbers; a yes or no is 1 or 0. Shape [n].</doc>
      </field>
      <field name="recorded" type="NX_FLOAT">
        <doc>By the file or the settings. Shape [n].</doc>
      </field>
      <field name="refined" type="NX_FLOAT">
        <doc>By the dips or the projections. Shape [n].</doc>
      </field>
      <field name="refined_errors" type="NX_FLOAT">
        <doc>Its standard deviation. Shape [n].</doc>
      </field>
      <field name="used" type="NX_FLOAT">
        <doc>What the grains rest on. Shape [n].</doc>
      </field>
    </group>
    <group name="slips" type="NXcollection">
      <doc>One row for each time that the sample slipped on its mount, or a motor lost steps.</doc>
      <field name="spectrum" type="NX_INT">
        <doc>Row in spectra of the first exposure after it. Shape [n].</doc>
      </field>
      <field name="rotation" type="NX_FLOAT" units="NX_ANGLE">
        <doc>The vector by which the sample had then turned since the start. Shape [n, 3].</doc>
      </field>
      <field name="rotation_errors" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Its root mean square angle from the truth. Shape [n].</doc>
      </field>
      <field name="shift" type="NX_FLOAT" units="NX_LENGTH">
        <doc>How far its origin had moved, to a third of a pixel; NaN without an image. Shape [n, 3].</doc>
      </field>
    </group>
    <group name="quality" type="NXcollection">
      <doc>Figures for the whole scan.</doc>
      <field name="explained" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Share of the dip signal that the grains explain. Shape [].</doc>
      </field>
      <field name="poor" type="NX_BOOLEAN">
        <doc>True with no grain, or with much signal unexplained. Shape [].</doc>
      </field>
      <field name="recorded_tilt" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Tilt of the axis by the file or the settings. Shape [].</doc>
      </field>
      <field name="refined_tilt" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Tilt of the axis by the dips. Shape [].</doc>
      </field>
      <field name="refined_tilt_errors" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Its standard deviation. Shape [].</doc>
      </field>
      <field name="used_tilt" type="NX_FLOAT" units="NX_ANGLE">
        <doc>The one of the two that the grains rest on. Shape [].</doc>
      </field>
      <field name="pixel_binning" type="NX_INT">
        <doc>Pixels summed along each side. Shape [].</doc>
      </field>
      <field name="unclaimed" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Share of the sample's volume that no grain claims; NaN if it has no outline. Shape [].</doc>
      </field>
      <field name="numbers_used" type="NX_INT">
        <doc>By its grains, and by all before it in its series. Shape [].</doc>
      </field>
      <field name="scale_error" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Of the wavelengths, relative. It is in every error of a cell, a strain and a stress. Shape [].</doc>
      </field>
    </group>
    <group name="patterns" type="NXdata">
      <doc>Each region's transmission over its baseline.</doc>
      <field name="transmission" type="NX_FLOAT" />
      <field name="transmission_errors" type="NX_FLOAT" />
      <field name="region" type="NX_INT" />
      <field name="rotation_angle" type="NX_FLOAT" />
      <field name="wavelength" type="NX_FLOAT" />
    </group>
    <group name="profiles" type="NXdata">
      <doc>The fitted spectra of a scan with one beam direction.</doc>
      <field name="transmission" type="NX_FLOAT" />
      <field name="region" type="NX_INT" />
      <field name="wavelength" type="NX_FLOAT" />
    </group>
    <group name="radiographs" type="NXdata">
      <doc>Images on the binned pixels.</doc>
      <field name="rotation_angle" type="NX_FLOAT" />
      <field name="row" type="NX_INT" />
      <field name="column" type="NX_INT" />
      <field name="transmission" type="NX_FLOAT">
        <doc>Over the whole band, against the pixels beside the sample.</doc>
      </field>
      <field name="dip_power" type="NX_FLOAT">
        <doc>The mean square dip signal.</doc>
      </field>
      <field name="unexplained" type="NX_FLOAT">
        <doc>What is left of that without the dips of the search's crystals.</doc>
      </field>
    </group>
    <group name="grain_map" type="NXdata">
      <doc>Row in grains, or -1.</doc>
      <field name="grain" type="NX_INT" />
      <field name="z" type="NX_FLOAT" />
      <field name="y" type="NX_FLOAT" />
      <field name="x" type="NX_FLOAT" />
      <field name="rotation" type="NX_FLOAT" units="NX_ANGLE">
        <doc>The vector that turns the grain's ub_matrix to the voxel's. Shape [z, y, x, 3].</doc>
      </field>
      <field name="rotation_errors" type="NX_FLOAT" units="NX_ANGLE">
        <doc>Its root mean square angle from the truth, in a bent grain. Shape [z, y, x].</doc>
      </field>
      <field name="misorientation" type="NX_FLOAT" units="NX_ANGLE">
        <doc>The length of that vector. Shape [z, y, x].</doc>
      </field>
      <field name="kernel_misorientation" type="NX_FLOAT" units="NX_ANGLE">
        <doc>The mean angle to the six neighbours in the same grain (KAM). Shape [z, y, x].</doc>
      </field>
      <field name="strain" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>The voxel's strain less its grain's mean. Shape [z, y, x, 3, 3].</doc>
      </field>
      <field name="strain_errors" type="NX_FLOAT" units="NX_DIMENSIONLESS">
        <doc>Its standard deviations, in an unevenly strained grain. Shape [z, y, x, 3, 3].</doc>
      </field>
      <field name="unclaimed" type="NX_BOOLEAN">
        <doc>True where the sample weakens the beam but holds no grain. Shape [z, y, x].</doc>
      </field>
    </group>
    <group name="provenance" type="NXcollection">
      <doc>Enough to repeat the run.</doc>
      <field name="scan" type="NX_CHAR" />
      <field name="identity" type="NX_CHAR" />
      <field name="settings" type="NX_CHAR" />
      <field name="flow_run_id" type="NX_CHAR" />
      <group name="inputs" type="NXcollection">
        <field name="path" type="NX_CHAR" />
        <field name="sha256" type="NX_CHAR" />
      </group>
      <group name="quantities" type="NXcollection">
        <field name="quantity" type="NX_CHAR" />
        <field name="value" type="NX_CHAR" />
        <field name="source" type="NX_CHAR" />
      </group>
      <group name="libraries" type="NXcollection">
        <field name="library" type="NX_CHAR" />
        <field name="version" type="NX_CHAR" />
      </group>
    </group>
    <group type="NXprocess">
      <doc>One for each stage that ran.</doc>
      <field name="program" />
      <field name="version" />
      <field name="date" type="NX_DATE_TIME" />
      <group name="parameters" type="NXparameters" />
    </group>
  </group>
</definition>
